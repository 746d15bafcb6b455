//! The cost of a tenant's checks, and what each codec saves and costs.

mod documents;

use anyhow::Result;
use respool_tests::{Cluster, Proxy};

use self::documents::{Access, Documents};
use crate::machine::OneCore;
use crate::measure::{CLIENTS, Contender, PASSWORD, Rounds, compare, medians, shares};
use crate::report::{Table, figure};

const SMALL: Documents = Documents { title: "430 bytes", bytes: 430, count: 20_000, pipeline: 16 };
const LARGE: Documents = Documents { title: "16 KiB", bytes: 16 << 10, count: 1000, pipeline: 1 };
/// The first is a tenant without a `compression` table.
const CODECS: [&str; 4] = ["plain", "snappy", "lz4", "zstd"];
/// The rate is checked for every request, but never reached.
const CHECKS: &str = "namespace = 'checked'\ncommands = ['+@read', '+@write', '-@dangerous']\n\
    keys = ['doc:*']\nrate_limit = 10000000";

pub fn run(rounds: Rounds) -> Result<()> {
    let _core = OneCore::pin()?;
    eprintln!("tenants: starting the servers");
    let cluster = Cluster::start();
    let start = |config: &str| {
        Proxy::to(&cluster.addresses()).config(config).workers(1).upgrades(false).start()
    };
    let codecs = CODECS.map(|codec| {
        let compression = format!("compression = {{ codec = '{codec}' }}");
        let compression = if codec == CODECS[0] { "" } else { &compression };
        tenant(codec, &format!("prefix = '{codec}:'\n{compression}"))
    });
    let (open, shared) = (start(""), start(&(tenant("checked", CHECKS) + &codecs.concat())));
    let as_tenant = |name| -> Result<_> {
        Ok(Contender { tenant: Some(name), ..Contender::of(name, &shared, &cluster.nodes)? })
    };

    let checks = [Contender::of("no tenants", &open, &cluster.nodes)?, as_tenant("checked")?];
    let mut tables = vec![cost_of_checks(&checks, rounds)?];
    let codecs = CODECS.into_iter().map(as_tenant).collect::<Result<Vec<_>>>()?;
    // These have many more runs.
    let short = Rounds { seconds: rounds.seconds / 3.0, ..rounds };
    for documents in [SMALL, LARGE] {
        tables.push(cost_of_codecs(&codecs, documents, short)?);
    }
    println!(
        "\n### Tenants\n\nEverything on one core, one worker, {CLIENTS} clients. Medians of {} \
         runs of about {} s, or {:.2} s for the codecs.",
        rounds.rounds, rounds.seconds, short.seconds,
    );
    tables.iter().for_each(Table::print);
    Ok(())
}

fn tenant(name: &str, settings: &str) -> String {
    format!("[tenants.{name}]\npassword = '{PASSWORD}'\n{settings}\n")
}

/// Each contender's median, in microseconds per request.
fn cpu_us(contenders: &[Contender], access: Access, rounds: Rounds) -> Result<Vec<f64>> {
    Ok(medians(&compare(contenders, access, rounds)?, |run| run.cpu_us))
}

fn cost_of_checks(contenders: &[Contender; 2], rounds: Rounds) -> Result<Table> {
    eprintln!("tenants: login, ACL, namespace and rate limit");
    contenders.iter().try_for_each(|it| SMALL.fill(&mut it.client()))?;
    let runs = compare(contenders, Access::Get(SMALL), rounds)?;
    let (cpu, share) = (medians(&runs, |run| run.cpu_us), shares(&runs, 1, 0, |run| run.cpu_us));
    let columns = ["no tenants", "login, ACL, namespace and rate limit", "added"];
    let mut table = Table::new("CPU µs per request", columns.map(String::from));
    let added = format!("{:+.0}%", (share.median() - 1.0) * 100.0);
    table.row("GET, pipeline 16", [figure(cpu[0]), figure(cpu[1]), added]);
    Ok(table)
}

fn cost_of_codecs(codecs: &[Contender], documents: Documents, rounds: Rounds) -> Result<Table> {
    eprintln!("tenants: codecs on {}", documents.title);
    codecs.iter().try_for_each(|it| documents.fill(&mut it.client()))?;
    let set = cpu_us(codecs, Access::Set(documents), rounds)?;
    let get = cpu_us(codecs, Access::Get(documents), rounds)?;
    let corner = format!("JSON of {}, pipeline {}", documents.title, documents.pipeline);
    let columns = ["stored size", "CPU µs per SET", "CPU µs per GET"];
    let mut table = Table::new(&corner, columns.map(String::from));
    for (index, codec) in codecs.iter().enumerate() {
        let share = documents.stored_share(codec.backends, &format!("{}:", codec.name));
        let share = format!("{:.0}%", share * 100.0);
        table.row(codec.name, [share, figure(set[index]), figure(get[index])]);
    }
    Ok(table)
}
