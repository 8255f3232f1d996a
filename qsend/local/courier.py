"""One attempt for one local recipient."""

import asyncio
import os
from itertools import chain

from qsend.config import aliases
from qsend.config.settings import Settings
from qsend.courier import Forward, Job
from qsend.local import expansion, maildir, program
from qsend.local.expansion import Member
from qsend.model import address, header, limits
from qsend.model.envelope import Recipient
from qsend.model.result import DELIVERED, FAILED, Result
from qsend.spool.home import Home

# Bounce parsers match the middle of this sentence.
_NO_MAILBOX = Result(FAILED, "5.1.1", "Sorry, no mailbox here by that name.")
_LOOP = Result(FAILED, "5.4.6", "This message is looping: it has been here before.")


class LocalCourier:
    def __init__(self, home: Home, settings: Settings) -> None:
        self._home = home
        self._settings = settings

    def reset(self, settings: Settings) -> None:
        self._settings = settings

    async def deliver(self, job: Job) -> None:
        job.engaged = True
        job.on_connected()
        [(index, recipient)] = job.recipients.items()
        job.results[index] = await self._deliver(job, recipient)

    async def _deliver(self, job: Job, recipient: Recipient) -> Result:
        if recipient.target:  # the expansion has already added its Delivered-To
            return await self._store(
                job, recipient, Member(recipient.address, recipient.target), ""
            )
        router = self._settings.router
        local = router.local_address(recipient.address)
        if not (local and router.alias(recipient.address)):
            return _NO_MAILBOX
        visited = header.values(header.read(job.entry.chunks()), b"delivered-to")
        if len(visited) >= limits.HOPS or local.encode().lower() in map(bytes.lower, visited):
            return _LOOP
        stamp = f"Delivered-To: {local}\n"
        members = expansion.members(router, recipient.address)
        owner = router.owner(recipient.address)
        if len(members) == 1 and members[0].target and not owner:
            return await self._store(job, recipient, members[0], stamp)
        action, envelope = expansion.onward(
            job.entry.envelope, self._sender(job, recipient), recipient, members, owner
        )
        job.forward = Forward(envelope, stamp.encode())
        return Result(action, "2.0.0", "Accepted for a list." if owner else "Forwarded.")

    def _sender(self, job: Job, recipient: Recipient) -> str:
        """As in qmail, VERP names the recipient with its virtual prefix."""
        routed = self._settings.router.routed(recipient.address)
        return address.sender_for(job.entry.envelope.sender, routed)

    async def _store(self, job: Job, recipient: Recipient, member: Member, stamp: str) -> Result:
        sender = self._sender(job, recipient)
        return_path = f"Return-Path: <{address.quote(sender)}>\n"
        if aliases.is_maildir(member.target):
            content = chain([(return_path + stamp).encode()], job.entry.chunks())
            path = os.path.join(self._home.path, member.target.rstrip("/"))
            await asyncio.to_thread(maildir.deliver, path, content)
            return Result(DELIVERED, "2.0.0", "Delivered to a Maildir.")
        router = self._settings.router
        local = router.routed(member.address)
        match = router.alias(member.address)
        variables = {
            "SENDER": sender,
            "RECIPIENT": local,
            "LOCAL": address.split(local)[0],
            "HOST": address.split(local)[1],
            "DEFAULT": match.default if match else "",
            "RPLINE": return_path,
            "DTLINE": f"Delivered-To: {local}\n",
        }
        seconds = self._settings.timeoutprogram
        return await program.deliver(member.target[1:], job.entry, variables, self._home, seconds)
