"""RQ with its forking worker. The argument is `worker` or `producer`."""

import sys

from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry
from rq import Queue, Worker
from rq.command import send_shutdown_command

from support import URL, same, wait_for_blocked_client, wait_for_upgrade, wait_until

connection = Redis.from_url(URL, retry=Retry(NoBackoff(), 0))
queue = Queue(connection=connection)


def produce():
    wait_for_blocked_client()
    wait_for_upgrade()
    first = queue.enqueue("support.wait_for_upgrade")
    second = queue.enqueue("math.factorial", 5, depends_on=first)
    failing = queue.enqueue("math.factorial", -1)
    wait_until("the jobs are done", lambda: second.is_finished and failing.is_failed)
    same(second.return_value(), 120)
    same(set(queue.finished_job_registry.get_job_ids()), {first.id, second.id})
    same(queue.failed_job_registry.get_job_ids(), [failing.id])
    same(Worker.count(connection), 1)
    # Commands reach the worker over pub/sub.
    send_shutdown_command(connection, "worker")
    wait_until("the worker has signed off", lambda: Worker.count(connection) == 0)
    print("passed")


if sys.argv[1] == "worker":
    Worker([queue], name="worker", connection=connection).work()
else:
    produce()
