"""AUTH towards a relay (RFC 4954), with one mechanism, so that one mistake is one failure."""

import asyncio
import base64

import aiosmtplib
from aiosmtplib import auth

from qsend.model.destination import Login
from qsend.process import run_shell

_TOKEN_SECONDS = 30


async def log_in(client: aiosmtplib.SMTP, login: Login) -> None:
    offered = client.server_auth_methods
    wanted = ["xoauth2"] if login.token_command else ["plain", "login"]
    mechanism = next((name for name in wanted if name in offered), None)
    if not mechanism:
        raise aiosmtplib.SMTPException(f"AUTH {' or '.join(wanted).upper()} is not offered")
    secret = await _token(login.token_command) if login.token_command else login.password
    methods = {"plain": client.auth_plain, "login": client.auth_login}
    try:
        await methods.get(mechanism, client.auth_xoauth2)(login.user, secret)
    except aiosmtplib.SMTPResponseException as refusal:
        # Some servers quote the command, and their reply goes into logs and notices.
        for form in (
            auth.auth_plain_encode(login.user, secret).decode(),
            auth.auth_xoauth2_encode(login.user, secret).decode(),
            base64.b64encode(secret.encode()).decode(),
            secret,
        ):
            refusal.message = refusal.message.replace(form, "[secret]")
        raise


async def _token(command: str) -> str:
    try:
        async with asyncio.timeout(_TOKEN_SECONDS):
            code, output = await run_shell(command, with_errors=False)
    except TimeoutError:
        raise aiosmtplib.SMTPException("the token program did not finish") from None
    words = output.decode("ascii", "replace").split()
    if code or len(words) != 1:
        raise aiosmtplib.SMTPException(f"the token program gave no token; exit status {code}")
    return words[0]
