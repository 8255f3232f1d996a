"""One attempt at a remote destination: host after host, until every recipient has an answer."""

from collections.abc import Callable

from qsend.config.settings import Settings
from qsend.courier import Job
from qsend.model.destination import Host
from qsend.model.result import DELAYED, Result
from qsend.remote.dkim import KeyTrouble, Signer
from qsend.remote.hosts import HostFinder, NoHosts
from qsend.remote.pool import Pool
from qsend.remote.session import Dialer, NoSession, Session
from qsend.remote.transaction import POSSIBLE_DUPLICATE, Transaction, group_by_sender


class _Attempt:
    def __init__(self, job: Job, signature: bytes) -> None:
        self.job = job
        self.signature = signature
        self.remaining = dict(job.recipients)
        self.setbacks: dict[int, list[Result]] = {}
        self.tried: set[str] = set()  # the addresses that gave a session
        self.kept: Session | None = None  # the best host's, for the next message

    async def pause(self) -> None:
        """Between transactions. What is settled must not be at risk during a long wait."""
        if self.job.results:
            await self.job.save_results()
        self.job.engaged = False

    def set_back(self, result: Result) -> None:
        for index in self.remaining:
            self.setbacks.setdefault(index, []).append(result)


class RemoteCourier:
    def __init__(self, settings: Settings, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._pool = Pool()
        self._delivering = 0
        self.reset(settings)

    def reset(self, settings: Settings) -> None:
        self._settings = settings
        self._finder = HostFinder(settings)
        self._dialer = Dialer(settings, self._warn)
        self._signer = Signer(settings.dkim_keys)
        self._pool.shrink_to(0)

    async def deliver(self, job: Job) -> None:
        try:
            attempt = _Attempt(job, await self._signer.signature(job.entry))
        except KeyTrouble as trouble:
            result = Result(DELAYED, "4.3.5", f"Cannot sign the message: {trouble}.")
            job.results = dict.fromkeys(job.recipients, result)
            return
        dialer = self._dialer
        self._delivering += 1
        try:
            if session := self._pool.take(job.destination):
                await self._use(attempt, session)
            if attempt.remaining:
                await self._try_hosts(attempt)
        finally:
            self._delivering -= 1
            if attempt.kept and dialer is self._dialer:
                self._pool.put(job.destination, attempt.kept)
            elif attempt.kept:  # opened under settings that are gone
                attempt.kept.connection.quit()
        for index in attempt.remaining:
            job.results[index] = _summary(attempt.setbacks[index])
            if not attempt.tried and job.results[index].action == DELAYED:
                job.unreachable = job.results[index]
        if job.unreachable:
            job.has_idle_connection = self._pool.has(job.destination)

    async def _try_hosts(self, attempt: _Attempt) -> None:
        await attempt.pause()
        try:
            for host in await self._finder.find(attempt.job.destination):
                if not await self._try_host(attempt, host):
                    break
        except NoHosts as none:
            if not attempt.setbacks:
                attempt.set_back(none.result)

    async def _try_host(self, attempt: _Attempt, host: Host) -> bool:
        """Whether there is reason to go on to the next host."""
        while attempt.remaining and host.ip not in attempt.tried:
            await attempt.pause()
            self._pool.shrink_to(self._settings.concurrencyremote - self._delivering)
            try:
                session = await self._dialer.open(host, attempt.job.destination)
            except NoSession as failure:
                attempt.set_back(failure.result)
                return not failure.is_login
            await self._use(attempt, session, is_new=True)
        return bool(attempt.remaining)

    async def _use(self, attempt: _Attempt, session: Session, is_new: bool = False) -> None:
        job, connection = attempt.job, session.connection
        job.on_connected()
        before = len(attempt.remaining)
        try:
            deferred = await _converse(attempt, session)
        except BaseException:
            connection.abort("interrupted")
            raise
        # A connection that served earlier mail and then ended says nothing about this mail.
        worn_out = not is_new or (session.transactions > 1 and len(attempt.remaining) < before)
        if connection.broken and worn_out:
            return
        attempt.tried.add(session.host.ip)
        for index, result in deferred.items():
            attempt.setbacks.setdefault(index, []).append(result)
        if attempt.kept:
            connection.quit()
        else:
            attempt.kept = session


async def _converse(attempt: _Attempt, session: Session) -> dict[int, Result]:
    """Run as many transactions as it takes. Returns the deferrals that another host might mend."""
    job = attempt.job
    deferred = {}
    transaction = Transaction(session, job.entry, attempt.signature)
    for sender, group in group_by_sender(session, job.entry, attempt.remaining):
        while group:
            await attempt.pause()
            job.engaged = True
            for index, result in (await transaction.run(sender, group)).items():
                del group[index]
                if result.action == DELAYED and result.closing != POSSIBLE_DUPLICATE:
                    deferred[index] = result
                else:
                    job.results[index] = result
                    del attempt.remaining[index]
    return deferred


def _summary(setbacks: list[Result]) -> Result:
    """The most telling result, led by a line for each other host that was tried."""
    main = max(reversed(setbacks), key=lambda result: (bool(result.closing), bool(result.reply)))
    others = [
        f"{other.text} {other.reply.splitlines()[0][:200] if other.reply else ''}".rstrip()
        for other in setbacks
        if other is not main
    ]
    return main._replace(text="\n".join([*others, main.text]))
