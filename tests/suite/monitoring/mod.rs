//! Metrics, the slow log, hot and big keys, and what reads them.

mod counts;
mod falcon;
mod keys;
mod prometheus;
mod shortcut;
mod slowlog;
mod states;

use respool_tests::{Client, Proxy, eventually};

const ADMIN: &str = "[admin]\npassword = 'secret-of-admin'";

fn tenant(name: &str, settings: &str) -> String {
    format!(
        "[tenants.{name}]\npassword = 'secret-of-{name}'\nnamespace = '{name}'\n\
         commands = ['+@all']\n{settings}\n"
    )
}

fn log_in(proxy: &Proxy, name: &str) -> Client {
    let mut client = proxy.client();
    client.ok(&format!("AUTH {name} secret-of-{name}"));
    client
}

/// Prometheus text.
struct Page(String);

impl Page {
    fn read(admin: &mut Client) -> Self {
        Self(admin.run("PROXY METRICS").text().into())
    }

    /// The samples that a selector such as `requests_total tenant=a command=get` picks.
    fn samples(&self, selector: &str) -> Vec<f64> {
        let mut words = selector.split(' ');
        let name = words.next().unwrap();
        let labels: Vec<_> = words.map(|pair| pair.replacen('=', "=\"", 1) + "\"").collect();
        let sample = |line: &str| {
            let (series, value) = line.trim_start_matches("respool_").rsplit_once(' ')?;
            let (own, rest) = series.split_once('{').unwrap_or((series, ""));
            (own == name && labels.iter().all(|it| rest.contains(it)))
                .then(|| value.parse().unwrap())
        };
        self.0.lines().filter_map(sample).collect()
    }

    fn sum(&self, selector: &str) -> u64 {
        self.samples(selector).iter().sum::<f64>() as u64
    }

    #[track_caller]
    fn expect(&self, sums: &[(&str, u64)]) {
        for &(selector, sum) in sums {
            let name = selector.split(' ').next().unwrap();
            let family: Vec<_> = self.0.lines().filter(|line| line.contains(name)).collect();
            assert_eq!(self.sum(selector), sum, "{selector} in:\n{}", family.join("\n"));
        }
    }

    #[track_caller]
    fn when(admin: &mut Client, selector: &str, wanted: impl Fn(u64) -> bool) -> Self {
        eventually(&format!("{selector} is as wanted"), || {
            Some(Self::read(admin)).filter(|page| wanted(page.sum(selector)))
        })
    }
}
