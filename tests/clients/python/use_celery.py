"""Celery with the proxy as broker and result store. The argument is `worker` or `producer`."""

import sys

from celery import Celery, chord

from support import PATIENCE_SECONDS, SETUP, URL, same, wait_for_blocked_client, wait_for_upgrade

app = Celery("jobs", broker=URL, backend=URL)
app.conf.update(
    broker_connection_retry=False,
    broker_connection_retry_on_startup=False,
    task_publish_retry=False,
)
if SETUP != "standalone":
    app.conf.broker_transport_options = {"global_keyprefix": "{celery}"}
    app.conf.result_backend_transport_options = {"global_keyprefix": "{celery}"}


@app.task(name="square")
def square(number):
    wait_for_upgrade()
    return number * number


@app.task(name="total")
def total(numbers):
    return sum(numbers)


def produce():
    wait_for_blocked_client()
    wait_for_upgrade()
    same(square.delay(7).get(PATIENCE_SECONDS), 49)
    squares = [square.s(number) for number in range(5)]
    same(chord(squares)(total.s()).get(PATIENCE_SECONDS), 30)
    # Remote control goes over pub/sub.
    same(len(app.control.ping(timeout=PATIENCE_SECONDS, limit=1)), 1)
    app.control.shutdown()
    print("passed")


if sys.argv[1] == "worker":
    app.worker_main(["worker", "--concurrency=2", "--loglevel=INFO"])
else:
    produce()
