"""One mail transaction on an open session, and what each reply means for each recipient."""

from collections.abc import Iterator

from qsend.model import address, dsn_request, lines
from qsend.model.envelope import Recipient
from qsend.model.reply import Reply
from qsend.model.result import DELAYED, FAILED, PASSED, RELAYED, Result
from qsend.remote.session import Session
from qsend.spool.entry import Entry

POSSIBLE_DUPLICATE = "Possible duplicate!"

# qmail's wording, which bounce parsers match.
_REFUSALS = {
    "MAIL": "Connected to {ip} but sender was rejected.",
    "RCPT": "{ip} does not like recipient.",
    "DATA": "{ip} failed on DATA command.",
    "dot": "{ip} failed after I sent the message.",
}


def group_by_sender(
    session: Session, entry: Entry, recipients: dict[int, Recipient]
) -> Iterator[tuple[str, dict[int, Recipient]]]:
    """The recipients that can share a transaction, with the sender it names."""
    groups: dict[tuple[str, bool], dict[int, Recipient]] = {}
    for index, recipient in recipients.items():
        # RFC 3461 section 5.2.2 (d): only a null sender keeps such a server quiet.
        silent = "dsn" not in session.extensions and recipient.asked_for("NEVER")
        sender = "" if silent else address.sender_for(entry.envelope.sender, recipient.address)
        is_ascii = recipient.address.isascii() or address.wire_form(recipient.address).isascii()
        groups.setdefault((sender, is_ascii), {})[index] = recipient
    return ((sender, group) for (sender, _), group in groups.items())


class Transaction:
    def __init__(self, session: Session, entry: Entry, signature: bytes) -> None:
        self._session = session
        self._entry = entry
        self._signature = signature

    async def run(self, sender: str, recipients: dict[int, Recipient]) -> dict[int, Result]:
        """A result for each recipient, except those the server wants in a later transaction."""
        session = self._session
        paths = [address.wire_form(r.address) for r in recipients.values()]
        sender = address.wire_form(sender)
        utf8 = not (sender.isascii() and paths[0].isascii())
        size = self._entry.size + self._entry.lines + len(self._signature)
        if obstacle := self._obstacle(size, utf8):
            return dict.fromkeys(recipients, obstacle)
        commands = [
            self._mail_command(sender, size, utf8),
            *[
                self._rcpt_command(p, r, utf8)
                for p, r in zip(paths, recipients.values(), strict=True)
            ],
            "DATA\r\n",
        ]
        session.transactions += 1
        replies = await self._exchange(commands)
        session.needs_reset = True
        results: dict[int, Result] = {}
        accepted: list[int] = []
        if replies and replies[0].code < 300:
            for index, reply in zip(recipients, replies[1:], strict=False):
                if reply.code < 300:
                    accepted.append(index)
                elif not (accepted and _may_mean_too_many(reply)):
                    results[index] = self._refusal("RCPT", reply)
            if unanswered := list(recipients)[len(replies) - 1 :]:
                results |= dict.fromkeys(unanswered, self._lost())
        else:
            refusal = self._refusal("MAIL", replies[0]) if replies else self._lost()
            results = dict.fromkeys(recipients, refusal)
        to_data = replies[-1] if len(replies) == len(commands) else None
        if accepted:
            results |= dict.fromkeys(accepted, await self._send_message(to_data))
        elif to_data and to_data.code == 354:  # RFC 2920 section 3.1
            await session.connection.ask(b".\r\n")
        if replies and replies[0].code // 100 == 4 and session.transactions > 1:
            session.connection.quit()  # many servers limit the messages in one session
        return results

    def _obstacle(self, size: int, utf8: bool) -> Result | None:
        session = self._session
        if utf8 and "smtputf8" not in session.extensions:  # RFC 6531 section 3.5
            text = f"{session.host.ip} cannot take international addresses (no SMTPUTF8)."
            return session.result(FAILED, "5.6.7", text)
        limit = session.extensions.get("size", "")[:20]
        if limit.isdecimal() and size > int(limit) > 0:  # RFC 1870 section 6
            text = f"The message has {size} bytes, and {session.host.ip} takes at most {limit}."
            return session.result(FAILED, "5.3.4", text)
        return None

    def _mail_command(self, sender: str, size: int, utf8: bool) -> str:
        offered, envelope = self._session.extensions, self._entry.envelope
        command = f"MAIL FROM:<{sender}>"
        if "size" in offered:
            command += f" SIZE={size}"
        if self._entry.eight_bit and "8bitmime" in offered:
            command += " BODY=8BITMIME"
        if utf8:
            command += " SMTPUTF8"
        if envelope.ret and "dsn" in offered:
            command += f" RET={envelope.ret}"
        if envelope.envid and "dsn" in offered:
            command += f" ENVID={envelope.envid}"
        return command + "\r\n"

    def _rcpt_command(self, path: str, recipient: Recipient, utf8: bool) -> str:
        command = f"RCPT TO:<{path}>"
        if recipient.notify and "dsn" in self._session.extensions:
            command += f" NOTIFY={recipient.notify}"
        if recipient.orcpt and "dsn" in self._session.extensions:
            command += (
                f" ORCPT={recipient.orcpt if utf8 else dsn_request.ascii_orcpt(recipient.orcpt)}"
            )
        return command + "\r\n"

    async def _exchange(self, commands: list[str]) -> list[Reply]:
        """Replies to MAIL, each RCPT and DATA, as far as there is any point in asking."""
        session, connection = self._session, self._session.connection
        pipelining = "pipelining" in session.extensions
        batch = ["RSET\r\n"] * session.needs_reset + (commands if pipelining else [])
        replies = await connection.ask("".join(batch).encode(), len(batch)) if batch else []
        if session.needs_reset and replies and replies.pop(0).code >= 300:
            connection.abort("RSET was refused")
            return []
        if pipelining:
            return replies
        replies = await connection.ask(commands[0].encode())
        if replies and replies[0].code < 300:
            for command in commands[1:-1]:
                replies += await connection.ask(command.encode())
            if any(reply.code < 300 for reply in replies[1:]):
                replies += await connection.ask(commands[-1].encode())
        return replies

    async def _send_message(self, to_data: Reply | None) -> Result:
        session, connection = self._session, self._session.connection
        if to_data is None:
            return self._lost()
        if to_data.code != 354:
            return self._refusal("DATA", to_data)
        reply = await connection.send_data(lines.smtp_data(self._entry.chunks()), self._signature)
        if reply is None:
            return self._lost(POSSIBLE_DUPLICATE if connection.sent_end_mark else "")
        session.needs_reset = reply.code >= 300
        if reply.code >= 300:
            return self._refusal("dot", reply)
        action = PASSED if "dsn" in session.extensions else RELAYED
        text = f"{session.host.ip} accepted message."
        return session.result(action, reply.own_status or "2.0.0", text, reply.text)

    def _refusal(self, stage: str, reply: Reply) -> Result:
        session = self._session
        text = _REFUSALS[stage].format(ip=session.host.ip)
        if reply.code < 400:
            session.connection.abort(f"a reply that makes no sense after {stage}")
            return session.result(DELAYED, "4.5.0", text, reply.text)
        status = reply.status(stage)
        # 530 asks for a login or TLS: our trouble. For 5.5.3 see RFC 5321 section 4.5.3.1.10.
        if reply.code < 500 or reply.code == 530 or (reply.code, status) == (552, "5.5.3"):
            action, status = DELAYED, "4" + status[1:]
        else:
            action = FAILED
        closing = f"Giving up on {session.host.ip}." if stage == "RCPT" else ""
        return session.result(action, status, text, reply.text, closing)

    def _lost(self, closing: str = "") -> Result:
        session = self._session
        text = f"Connected to {session.host.ip} but connection died ({session.connection.broken})."
        return session.result(DELAYED, "4.4.2", text, closing=closing)


def _may_mean_too_many(reply: Reply) -> bool:
    """If it meant something else, the recipient hears so when it comes first next time."""
    return reply.code in (452, 552) and not reply.own_status.endswith(".2.2")
