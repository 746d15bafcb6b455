//! Celery, RQ and BullMQ. Their default keys span slots, so a cluster needs a hash tag as the
//! prefix of every key.

use super::program::Program;
use super::{Deployment, Setup};

fn celery(setup: Setup) {
    let deployment = Deployment::start(setup);
    let mut worker = Program::start(deployment.python("use_celery.py").arg("worker"));
    worker.wait_for_output(" ready.");
    deployment.run(deployment.python("use_celery.py").arg("producer"));
    let log = worker.finish();
    // Only one of the pool's processes would have ended, and Celery replaces those.
    assert!(!log.contains("lost a connection"), "{log}");
}

#[test]
fn celery_on_one_server() {
    celery(Setup::Standalone);
}

#[test]
fn celery_on_a_cluster() {
    celery(Setup::Cluster);
}

fn rq(setup: Setup) {
    let deployment = Deployment::start(setup);
    let command = |role| {
        let mut command = deployment.python("use_rq.py");
        command.arg(role).envs((setup != Setup::Standalone).then_some(("RQ_KEY_PREFIX", "{rq}")));
        command
    };
    let worker = Program::start(&mut command("worker"));
    deployment.run(&mut command("producer"));
    // The worker has signed off, but its exit can take a minute, with plain Redis too: when
    // UNSUBSCRIBE is answered at once, it joins a thread that has just gone back to sleep.
    let log = worker.output();
    assert!(!log.contains("lost a connection"), "{log}");
}

#[test]
fn rq_on_one_server() {
    rq(Setup::Standalone);
}

#[test]
fn rq_on_a_cluster() {
    rq(Setup::Cluster);
}

fn bullmq(setup: Setup) {
    let deployment = Deployment::start(setup);
    deployment.run(&mut deployment.javascript("use-bullmq.js"));
}

#[test]
fn bullmq_on_one_server() {
    bullmq(Setup::Standalone);
}

#[test]
fn bullmq_on_a_cluster() {
    bullmq(Setup::Cluster);
}
