"""The limit on open queries, and that waiting for it costs neither a host nor a policy."""

import asyncio

import pytest
from sessions import dial
from test_mta_sts import RECORD, web  # noqa: F401

from qsend.config.settings import load_settings
from qsend.delivery.remote.dns import exchangers, query_limit, resolver
from qsend.delivery.remote.dns.query_limit import QueryLimit, QueryRank
from qsend.delivery.remote.dns.resolver import Resolver
from qsend.delivery.remote.hosts import HostFinder
from qsend.delivery.remote.remote_courier import Internet, RemoteCourier
from qsend.delivery.remote.tls import sts, sts_fetch
from qsend.demo.stubs import DnsStub


class Waiter:
    def __init__(self, limit, rank=QueryRank.FIRST):
        self.wants_place = True
        limit.apply(self, rank)

    def admit(self):
        self.wants_place = False


def admitted(waiters):
    return sum(not waiter.wants_place for waiter in waiters)


@pytest.fixture
def limit():
    return QueryLimit()


@pytest.fixture
def crowd(limit):
    return [Waiter(limit) for _ in range(3000)]


def test_places_are_kept_for_familiar_destinations(limit, crowd):
    familiar = [Waiter(limit, QueryRank.FAMILIAR) for _ in range(100)]
    assert (admitted(crowd), admitted(familiar)) == (96, 32)


def test_follow_ups_go_first_and_then_the_oldest_and_the_newest(limit, crowd):
    follow_up = Waiter(limit, QueryRank.FOLLOW_UP)
    limit.leave()
    assert admitted([follow_up]) == 1
    limit.leave()
    limit.leave()
    assert admitted([crowd[96], crowd[-1]]) == 2


def test_stalled_queries_raise_the_limit_up_to_a_bound(limit, crowd):
    for _ in range(2000):
        limit.note_stall()
    assert admitted(crowd) == 750


def test_a_refusal_lowers_the_limit_and_it_recovers_only_to_the_usual(limit, crowd):
    limit.note_refusal()
    for _ in range(20):
        limit.leave()
    assert admitted(crowd) == 96
    for _ in range(2000):
        limit.note_answer()
    for _ in range(2000):
        limit.note_stall()
    assert admitted(crowd) == 96 + 20


@pytest.mark.usefixtures("web")
def test_the_wait_for_a_place_costs_no_backup_and_no_policy(mta, net, monkeypatch):
    """The backup and the TXT record are held back for longer than they are waited for."""
    patience = 0.05
    real_apply = QueryLimit.apply
    held = {"backup.x.test": 4 * patience, "_mta-sts.x.test": 10 * patience}

    def late_apply(limit, lookup, rank):
        seconds = held.get(lookup._chain.name, 0)
        asyncio.get_running_loop().call_later(seconds, real_apply, limit, lookup, rank)

    def no_time_out_there(lookup):  # so that a busy machine cannot make an answer late
        return 0 if lookup._sent_at is None else real_seconds_out(lookup) / 100

    real_seconds_out = resolver.DnsLookup.seconds_out.fget
    monkeypatch.setattr(resolver.DnsLookup, "seconds_out", property(no_time_out_there))
    monkeypatch.setattr(QueryLimit, "apply", late_apply)
    monkeypatch.setattr(exchangers, "GRACE_SECONDS", patience)
    monkeypatch.setattr(sts, "RECORD_SECONDS", patience)
    net.host("mx.x.test")
    net.host("backup.x.test")
    net.dns.records["x.test", "MX"] = ["1 mx.x.test.", "2 backup.x.test."]
    settings = load_settings(mta.home.path)
    location = asyncio.run(HostFinder(settings).locate(settings.router.destination("a@x.test")))
    assert [host.session_policy.tls_level for host in location.hosts] == ["mta-sts"] * 2


def test_the_look_up_of_a_policy_host_does_not_count_against_the_fetch(monkeypatch):
    async def slowly(name):
        await asyncio.sleep(0.05)
        return sts_fetch.PolicyHost([], "")

    monkeypatch.setattr(sts_fetch, "FETCH_SECONDS", 0.01)
    with pytest.raises(sts_fetch.NoPolicy, match="no usable address"):
        asyncio.run(sts_fetch.fetch("x.test", slowly, "", None))


@pytest.mark.usefixtures("web")
@pytest.mark.parametrize("refused", [RECORD, ("mta-sts.x.test", "A")])
@pytest.mark.parametrize("is_busy", [True, False])
def test_a_policy_refused_under_our_load_defers(mta, net, monkeypatch, refused, is_busy):
    monkeypatch.setattr(resolver, "REFUSAL_PAUSES", (0.001,) * 7)
    monkeypatch.setattr(QueryLimit, "is_busy", is_busy)
    net.domain("x.test")
    net.dns.records[refused] = "REFUSED"
    dialled = dial(mta)
    if is_busy:
        assert dialled.verdict == "4.3.0" and "REFUSED" in dialled.host_failures[0].text
    else:
        assert dialled.verdict == "may clear" and "REFUSED" in dialled.warnings[0]
    assert net.dns.questions.count(refused) >= (8 if is_busy else 4)


def test_names_that_are_always_refused_are_no_overload(net, monkeypatch):
    """However many are asked together. Otherwise their mail would be deferred at every try."""
    monkeypatch.setattr(resolver, "REFUSAL_PAUSES", (0.001,) * 7)
    names = [f"_mta-sts.r{n}.test" for n in range(8)]
    net.dns.records |= {(name, "TXT"): "REFUSED" for name in names}

    async def ask():
        asker = Resolver([net.dns.server_address])
        return await asyncio.gather(*(asker.lookup(name, "TXT") for name in names))

    answers = asyncio.run(ask())
    assert len(net.dns.questions) >= 8 * len(names)  # It did look like one at first.
    assert [(bool(each.error), each.is_overload) for each in answers] == [(True, False)] * 8


def test_a_query_that_nobody_waits_for_is_not_sent(net, monkeypatch):
    monkeypatch.setattr(query_limit, "USUAL_PLACES", 1)

    async def ask():
        asker = Resolver([net.dns.server_address])
        tasks = [asyncio.create_task(asker.lookup(f"{name}.test", "A")) for name in "abc"]
        await asyncio.sleep(0)
        tasks.pop(1).cancel()
        await asyncio.gather(*tasks)
        assert (await asker.lookup("d.test", "A")).no_such_name

    asyncio.run(ask())
    assert {name for name, _ in net.dns.questions} == {"a.test", "c.test", "d.test"}


def test_a_backlog_does_not_outlast_its_name_server(mta, net):
    """New settings take effect without waiting for every query that is queued for the old ones."""
    domains = [f"d{n}.test" for n in range(300)]
    net.dns.records |= {(domain, "MX"): "SILENCE" for domain in domains}
    silent = load_settings(mta.home.path)
    working = DnsStub()
    working.records = {(domain, "A"): ["127.0.0.2"] for domain in domains}
    mta.set(resolvers=f"127.0.0.1:{working.port}")

    async def across_a_reload():
        courier = RemoteCourier(silent, lambda settings: Internet(settings, print))
        destinations = [silent.router.destination(f"a@{domain}") for domain in domains]
        found = asyncio.gather(*map(courier.locate, destinations))
        await asyncio.sleep(0.01)
        courier.reset(load_settings(mta.home.path))
        assert all(location.hosts for location in await found)

    with working:
        asyncio.run(across_a_reload())
        working.shutdown()
    assert len({name for name, kind in net.dns.questions if kind == "MX"}) <= 96
