"""A private Exim that asks no name server.

Debian's package conflicts with Postfix's, so .ci/ only unpacks it, in /opt/exim.
"""

import shutil
from pathlib import Path

from harness.server import Server

_USER = "Debian-exim"
_SETTINGS = """\
primary_hostname = exim.test
local_interfaces = 127.0.0.1
spool_directory = {path}/spool
log_file_path = {path}/spool/%slog
notifier_socket =
keep_environment =
host_lookup =
dsn_advertise_hosts = *
acl_smtp_rcpt = recipient
acl_smtp_data = content
smtp_accept_queue_per_connection = 0
# The unpacked program is not setuid, so it must deliver without starting itself afresh.
deliver_drop_privilege = true
{settings}

begin acl
recipient:
{recipient_rules}
  accept control = dkim_disable_verify
content:
{content_rules}
  accept

begin routers
onward:
  driver = manualroute
  route_list = * 127.0.0.1::{onward_port}
  self = send
  transport = smtp

begin transports
smtp:
  driver = smtp
  hosts_try_fastopen =
  hosts_try_dane =
"""


class Exim(Server):
    program = Path("/opt/exim/usr/sbin/exim4")

    def start(
        self, onward_port: int, settings: str, recipient_rules: str, content_rules: str
    ) -> None:
        """All that it accepts goes on to 127.0.0.1 at `onward_port`."""
        (self.path / "spool").mkdir()
        shutil.chown(self.path / "spool", _USER, _USER)
        configuration = self.path / "exim.conf"
        configuration.write_text(
            _SETTINGS.format(
                path=self.path,
                onward_port=onward_port,
                settings=settings,
                recipient_rules=recipient_rules,
                content_rules=content_rules,
            )
        )
        self._launch(self.program, "-C", configuration, "-bdf", "-oX", str(self.port))

    def log(self) -> str:
        return (self.path / "spool/mainlog").read_text()
