// BullMQ: a job, a delayed job, a failing job and a flow, each followed through its events.

const { deepEqual, equal, rejects } = require("node:assert/strict");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");
const { Redis } = require("ioredis");
const support = require("./support");

const { address, run, setup, strict, waitForBlockedClients, waitForUpgrade } = support;
const connection = { ...address, retryStrategy: () => null };
const options = { connection, ...(setup === "standalone" ? {} : { prefix: "{bull}" }) };

run(async () => {
  const observer = strict(new Redis(connection));

  async function work(job) {
    await waitForUpgrade(observer);
    switch (job.name) {
      case "square":
        return job.data.number ** 2;
      case "total":
        return Object.values(await job.getChildrenValues()).reduce((sum, value) => sum + value);
      default:
        throw new Error(`no such job as ${job.name}`);
    }
  }

  const queue = strict(new Queue("jobs", options));
  const events = strict(new QueueEvents("jobs", options));
  const flows = strict(new FlowProducer(options));
  const worker = strict(new Worker("jobs", work, options));
  // The worker waits for jobs, and the listener for events.
  await waitForBlockedClients(observer, 2);
  await waitForUpgrade(observer);

  const result = async (adding) => (await adding).waitUntilFinished(events);
  equal(await result(queue.add("square", { number: 7 })), 49);
  equal(await result(queue.add("square", { number: 8 }, { delay: 20 })), 64);
  await rejects(result(queue.add("cube", {})), /no such job as cube/);
  const children = [3, 4].map((number) => ({ name: "square", queueName: "jobs", data: { number } }));
  const flow = await flows.add({ name: "total", queueName: "jobs", children });
  equal(await result(flow.job), 25);

  deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 5, failed: 1 });
  // This looks for the worker's name in CLIENT LIST.
  equal(await queue.getWorkersCount(), 1);
  await Promise.all([worker, flows, events, queue].map((part) => part.close()));
  await observer.quit();
});
