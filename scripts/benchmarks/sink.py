"""A fast SMTP sink with STARTTLS."""

import argparse
import asyncio
import os
import ssl

import uvloop


class Server:
    def __init__(self, certificate: str | None) -> None:
        self._messages = 0
        self._tls = None
        if certificate:
            self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self._tls.load_cert_chain(certificate)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        pending = b""

        def reply(text: bytes, hold: bool = False) -> None:
            nonlocal pending
            pending += text + b"\r\n"
            if not hold:
                writer.write(pending)
                pending = b""

        reply(b"220 sink.test")
        while (verb := (await reader.readline())[:4]) not in (b"", b"QUIT"):
            if verb == b"EHLO":
                reply(
                    b"250-sink.test\r\n" + b"250-STARTTLS\r\n" * bool(self._tls) + b"250 PIPELINING"
                )
            elif verb == b"STAR" and self._tls:
                reply(b"220 go ahead")
                await writer.start_tls(self._tls)
            elif verb == b"DATA":
                reply(b"354 go ahead")
                await reader.readuntil(b"\r\n.\r\n")
                self._messages += 1
                os.write(1, b"mesg=%d\n" % self._messages)
                reply(b"250 ok")
            else:
                reply(b"250 ok", hold=verb in (b"MAIL", b"RCPT"))  # RFC 2920 section 3.2
        writer.close()


async def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("port", type=int)
    parser.add_argument("--certificate")
    options = parser.parse_args()
    server = Server(options.certificate)
    await (await asyncio.start_server(server.serve, "127.0.0.1", options.port)).serve_forever()


if __name__ == "__main__":
    uvloop.run(main())
