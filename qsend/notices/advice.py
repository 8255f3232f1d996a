"""For each cause: what happened, whose problem it is, and what the sender can do."""

ADVICE = {
    "no-mailbox": "There is no mailbox with this address. Look for a typing mistake, or ask the "
    "recipient for their present address.",
    "mailbox-disabled": "The recipient's provider has closed or switched off this mailbox. Ask "
    "the recipient for another address.",
    "no-domain": "The domain, the part after the @, does not exist or takes no mail. Look for a "
    "typing mistake, or ask the recipient for their present address.",
    "mailbox-full": "The recipient's mailbox has no room left. Only they can clear it: tell them "
    "in another way.",
    "too-large": "The message is larger than the receiving server takes. Send a smaller one, or "
    "a link in place of large attachments.",
    "unauthenticated": "The receiving server could not confirm that the message comes from your "
    "domain. That is a problem on the sending side: ask your mail administrator to check the "
    "domain's SPF, DKIM and DMARC records.",
    "sender-refused": "The server would not take mail from your address; it found no fault with "
    "the recipient's. Check the address you send from, then ask your mail administrator.",
    "host-blocked": "The receiving server does not take mail from the server that sends yours. "
    "You did nothing wrong: pass this notice to your mail administrator.",
    "content-refused": "The receiving server's filter objected to something in the message. Try "
    "without links or attachments, or ask the recipient to have your mail let through.",
    "sending-limit": "Your side has used up the amount of mail that its relay or provider lets it "
    "send. The recipient is not at fault: wait, or ask your mail administrator for a higher limit.",
    "greylisted": "The receiving server puts off mail from senders that are new to it, and should "
    "take it on a later attempt. If it never does, tell your mail administrator.",
    "rate-limit": "The receiving server limits how much mail it takes at a time, and that limit "
    "was reached. If this keeps happening, tell your mail administrator.",
    "relay-refused": "The next server would not pass the message on, or wanted a login that it "
    "did not get. A mail server is set up wrongly: pass this notice to your mail administrator.",
    "tls-policy": "The message had to travel over a secure connection (TLS), and none could be "
    "made that met the rules. The administrators of the two servers must mend this: pass this "
    "notice to yours.",
    "policy": "The receiving server turned the message down under a rule of its own. Only its "
    "administrator can change that: tell the recipient in another way.",
    "unreachable": "The recipient's mail server could not be reached. That is usually a problem "
    "on their side. Check the part after the @, and if it is urgent, reach them in another way.",
    "try-later": "The receiving side could not take the message, and reported passing trouble. "
    "You did nothing wrong. If it is urgent, reach the recipient in another way.",
    "local-trouble": "The server that sends your mail has trouble of its own. You did nothing "
    "wrong: pass this notice to your mail administrator.",
    "loop": "The message was going round in a circle, because forwarding or routing for this "
    "address is set up wrongly. The administrator of the recipient's domain must mend that.",
    "no-server": "The recipient's domain names no mail server that can be found. Check the part "
    "after the @; if it is right, the domain's administrator must mend this.",
    "no-smtputf8": "The receiving server cannot handle addresses or headers with letters outside "
    "ASCII. Use plain addresses for both yourself and the recipient.",
    "cancelled": "An administrator of the sending server stopped the delivery. Ask them why "
    "before you send the message again.",
    "unknown": "The server gave no clear reason. If its words mean nothing to you, pass them to "
    "your mail administrator.",
}


def advice(cause: str) -> str:
    """One paragraph, unwrapped. A cause from a later version's log has no advice."""
    return ADVICE.get(cause, "")
