//! All that release 67f9f6e offered to programs is still there: routes, fields and metrics.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// An OpenAPI document as one line for each thing that a client may rely on. References are
/// followed, so a schema may be renamed or split as long as its JSON stays.
struct Promises<'a> {
    document: &'a Value,
    lines: BTreeSet<String>,
    /// The references that are being followed, since a schema may contain itself.
    within: Vec<&'a str>,
}

impl<'a> Promises<'a> {
    fn of(document: &'a Value) -> BTreeSet<String> {
        let mut promises = Self { document, lines: BTreeSet::new(), within: Vec::new() };
        for (path, methods) in entries(&document["paths"]) {
            for (method, operation) in entries(methods) {
                promises.operation(&format!("{} {path}", method.to_uppercase()), operation);
            }
        }
        promises.lines
    }

    fn operation(&mut self, route: &str, operation: &'a Value) {
        self.lines.insert(route.into());
        for parameter in items(&operation["parameters"]) {
            let place = format!("{route} {} {}", parameter["in"], parameter["name"]);
            self.schema(&place.replace('"', ""), &parameter["schema"]);
        }
        let responses = entries(&operation["responses"]).map(|(code, body)| (code.as_str(), body));
        for (name, body) in responses.chain([("request", &operation["requestBody"])]) {
            for (media_type, content) in entries(&body["content"]) {
                self.schema(&format!("{route} {name} {media_type} $"), &content["schema"]);
            }
        }
    }

    fn schema(&mut self, place: &str, schema: &'a Value) {
        self.lines.insert(place.into());
        if let Some(reference) = schema["$ref"].as_str()
            && !self.within.contains(&reference)
        {
            let target = self.document.pointer(&reference[1..]);
            self.within.push(reference);
            self.schema(place, target.unwrap_or_else(|| panic!("{reference} leads nowhere")));
            self.within.pop();
        }
        let types = items(&schema["type"]).chain([&schema["type"]]).filter_map(Value::as_str);
        self.lines.extend(types.map(|name| format!("{place} is {name}")));
        self.lines.extend(items(&schema["enum"]).map(|value| format!("{place} may be {value}")));
        for (name, field) in entries(&schema["properties"]) {
            self.schema(&format!("{place}.{name}"), field);
        }
        for members in ["items", "additionalProperties"].map(|key| &schema[key]) {
            if members.is_object() {
                self.schema(&format!("{place}[]"), members);
            }
        }
        for part in ["allOf", "anyOf", "oneOf"].iter().flat_map(|key| items(&schema[key])) {
            self.schema(place, part);
        }
    }
}

#[test]
fn every_released_route_parameter_and_field_is_still_there() {
    let released = serde_json::from_str(&read_released("openapi.json")).unwrap();
    let before = Promises::of(&released);
    let sample = "GET /v1/accounts/{id} 200 application/json $.bundles[].left is string";
    assert!(before.contains(sample), "the document is not read to its depth");

    let now = Promises::of(&Ocs::start(MIXED).get("/openapi.json"));
    let lost: Vec<_> = before.difference(&now).collect();
    assert!(lost.is_empty(), "{lost:#?}");
}

#[test]
fn every_released_metric_is_still_there_with_its_type_and_labels() {
    let (postgres, absent) = (Postgres::start(&[]), free_address());
    let webhook = format!(
        "[webhook]\nurl = \"http://{absent}/\"\nsecret_file = \"admin.token\"\nthresholds = [\"90\"]\n[charging]"
    );
    let ocs = Setup::new(MIXED)
        .home_with_partner(absent, absent)
        .edit("[charging]", &webhook)
        .in_cluster(&[postgres.url()], 1)
        .start();

    // A metric with labels shows once it has counted: a request, a webhook event and an ASR.
    let mut call = ocs.user("ada", "100").call();
    assert_eq!([call.initial(), call.update(20)], [Granted(30); 2]);
    ocs.send("DELETE", &format!("/v1/sessions/{}", call.session.id), &json!(null)).ok();
    call.peer.accept(ABORT);
    ocs.assert_audit();

    for promise in read_released("metrics.txt").lines() {
        let words: Vec<_> = promise.split(' ').collect();
        let [name, kind, labels @ ..] = &words[..] else { panic!("{promise}") };
        wait_until(&format!("there is the metric {promise}"), || {
            let metrics = ocs.metrics();
            let has = |label| {
                let label = format!("{label}=\"");
                metrics.lines().any(|line| line.starts_with(name) && line.contains(&label))
            };
            metrics.contains(&format!("# TYPE {name} {kind}\n")) && labels.iter().all(has)
        });
    }
}
