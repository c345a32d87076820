//! The dashboard and the alert rules, against a real Prometheus.

use std::process::Command;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::harness::*;

#[test]
fn each_alert_fires_when_it_should_and_not_before() {
    run(Command::new("promtool").args(["test", "rules"]).arg(project("tests/alerts.yml")))
        .succeeded();
    let [rules, cases] = ["packaging/monitoring/alerts.yml", "tests/alerts.yml"]
        .map(|file| std::fs::read_to_string(project(file)).unwrap());
    assert_eq!(rules.matches("- alert:").count(), cases.matches("exp_alerts").count());
}

#[test]
fn every_query_of_the_dashboard_finds_data_and_every_alert_its_metrics() {
    let (postgres, address) = (Postgres::start(&[]), free_address());
    let absent = free_address();
    let partner = format!(
        "[[federation.peer]]\nrealm = 'b.example'\ndiameter = '{absent}'\nhttp = 'http://{absent}'\ntoken_file = 'b'\n[charging]"
    );
    let ocs = Setup::new(MIXED)
        .edit("[charging]", &partner)
        .file("b", "secret")
        .in_cluster(&[postgres.url()], 1)
        .start();
    let scrape = format!(
        "scrape_configs: [{{job_name: tariffa, scrape_interval: 200ms, static_configs: [{{targets: ['{}']}}]}}]",
        ocs.http
    );
    ocs.write("prometheus.yml", scrape);
    let mut command = Command::new("prometheus");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=samples",
        &format!("--web.listen-address={address}"),
    ]);
    let _prometheus = Process::start(command.current_dir(ocs.path("")), ocs.path("prometheus.log"));
    wait_until("Prometheus is ready", || {
        std::net::TcpStream::connect(address).is_ok()
            && http(address, "GET", "/-/ready", &[], "").status == 200
    });

    let read = |file| std::fs::read_to_string(project("packaging/monitoring").join(file)).unwrap();
    let (dashboard, rules): (Value, _) =
        (serde_json::from_str(&read("dashboard.json")).unwrap(), read("alerts.yml"));
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let mut queries: Vec<_> = targets
        .map(|target| {
            target["expr"]
                .as_str()
                .unwrap()
                .replace("$instance", ".*")
                .replace("$__rate_interval", "1m")
        })
        .collect();
    assert!(queries.len() > 20);
    queries.extend(
        rules
            .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
            .filter(|word| word.starts_with("tariffa_"))
            .map(String::from),
    );

    let broke = ocs.user("broke", "0");
    Load::new(&ocs, vec![ocs.diameter]).during(|| {
        assert_eq!(broke.call().initial(), Code(4012));
        let manual = std::fs::read_to_string(project("docs/operations.md")).unwrap();
        for name in ocs
            .metrics()
            .lines()
            .filter_map(|line| line.strip_prefix("# TYPE tariffa_")?.split(' ').next())
        {
            assert!(manual.contains(&format!("`{name}")), "the manual lacks {name}");
        }
        for query in queries {
            wait_until(&query, || {
                let path = format!(
                    "/api/v1/query?query={}",
                    utf8_percent_encode(&query, NON_ALPHANUMERIC)
                );
                http(address, "GET", &path, &[], "").ok()["data"]["result"][0]["value"][1]
                    .as_str()
                    .is_some_and(|value| value != "NaN")
            });
        }
    });
}
