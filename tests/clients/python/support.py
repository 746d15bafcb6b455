"""Where the proxy is, and how to wait for it. Importing this makes a lost connection fatal."""

import os
import time
import traceback

import redis

URL = os.environ["PROXY_URL"]
SETUP = os.environ["PROXY_SETUP"]
PATIENCE_SECONDS = 50


def _lost_connection(_error, *cause, **_details):
    traceback.print_stack()
    print("lost a connection:", *cause, flush=True)
    os._exit(1)


# Pools and job queues catch these and reconnect in silence, whatever the retry settings say.
redis.ConnectionError.__init__ = _lost_connection
redis.TimeoutError.__init__ = _lost_connection


def wait_until(what, condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.005)
    return result


def wait_for_upgrade():
    with redis.Redis.from_url(URL) as observer:
        # The next one may have swapped already, and only not be announced yet.
        wanted = observer.info("proxy")["logic_generation"] + 2
        wait_until("an upgrade", lambda: observer.info("proxy")["logic_generation"] >= wanted)


def wait_for_blocked_client():
    with redis.Redis.from_url(URL) as observer:
        wait_until("a client is blocked", lambda: observer.info("clients")["blocked_clients"])


def same(actual, expected):
    assert actual == expected, f"{actual!r} is not {expected!r}"
