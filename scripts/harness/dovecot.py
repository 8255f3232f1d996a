"""A private Dovecot that serves only LMTP, by TCP and on a socket."""

import shutil
from pathlib import Path

from harness.server import Server

_SETTINGS = """\
base_dir = {path}/run
state_dir = {path}/state
log_path = {path}/log
hostname = dovecot.test
protocols = lmtp
ssl = no
mail_location = maildir:{path}/mail/%n
mail_uid = nobody
mail_gid = nogroup
mail_plugins = quota
plugin {{
  quota = maildir
  quota_grace = 0
}}
passdb {{
  driver = passwd-file
  args = {path}/users
}}
userdb {{
  driver = passwd-file
  args = {path}/users
  default_fields = home={path}/mail/%n
}}
service lmtp {{
  inet_listener lmtp {{
    address = 127.0.0.1
    port = {port}
  }}
}}
{settings}
"""


class Dovecot(Server):
    program = Path("/usr/lib/dovecot/lmtp")

    def start(self, quotas: dict[str, int], settings: str) -> None:
        """`quotas` names the users, with the bytes that each may keep; 0 is no limit."""
        (self.path / "mail").mkdir()
        shutil.chown(self.path / "mail", "nobody")
        users = (
            f"{name}:::::::userdb_quota_rule=*:bytes={size}\n" for name, size in quotas.items()
        )
        (self.path / "users").write_text("".join(users))
        configuration = self.path / "dovecot.conf"
        configuration.write_text(
            _SETTINGS.format(path=self.path, port=self.port, settings=settings)
        )
        self._launch("/usr/sbin/dovecot", "-F", "-c", configuration)

    def mailbox(self, user: str) -> list[bytes]:
        return [file.read_bytes() for file in sorted(self.path.glob(f"mail/{user}/new/*"))]
