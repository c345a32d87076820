//! libFuzzer on the group of parsers that `GROUP` names. `run`, beside this file, builds and runs it.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use tariffa::bench::Core;
use tokio::runtime::{Builder, Runtime};

static GROUP: LazyLock<String> = LazyLock::new(|| std::env::var("GROUP").expect("GROUP is set"));
static CORE: LazyLock<Core> = LazyLock::new(|| Core::load(Path::new("config/tariffa.toml")));
static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().build().unwrap());

const SIP: &str = "PUBLISH sip:a.example SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:5071;rport;branch=z9hG4bK1\r\n\
    From: <sip:p@a.example>;tag=1\r\nTo: <sip:a.example>\r\ni: 1\r\nCSeq: 1 PUBLISH\r\nContact: <sip:p@127.0.0.1>\r\n\
    Authorization: Digest username=\"p\", nonce=\"1\", qop=auth, nc=00000001\r\n\
    Subject: //b[@c='1' and starts-with(., 'x')]\r\n\r\n<sdd><a><b c='1'>x</b></a></sdd>";
const ASTERISK: &str = "Event: DialEnd\r\nUniqueid: 1.2\r\nDialStatus: ANSWER\r\n\r\n200 result=1 (41)\nagi_network: yes\n\n";

/// Examples to start from. `run` adds the documents that the manual shows.
fn sow() {
    let seeds: Vec<Vec<u8>> = match GROUP.as_str() {
        "diameter" => vec![CORE.sample()],
        "formula" => ["0.5 * sqrt(seconds) + max(0, seconds - 600) / 100", "if(seconds < 60, 1, ceil(seconds / 60) ^ 2 + ln(seconds) + exp(1) + abs(floor(min(1, 2))))"].map(Into::into).into(),
        "radius" => vec![
            [&[1, 0, 0, 0][..], &[7; 16], b"\x01\x05ada\x02\x12sixteen bytes..."].concat(),
            [&[4, 1, 0, 0][..], &[7; 16], b"\x01\x05ada\x2c\x03a\x2e\x06\0\0\0\x3c\x2a\x06\xee\0\0\0\x1a\x0c\0\0\0\x09\x1b\x06VoIP"].concat(),
            b"VENDOR A 9\nBEGIN-VENDOR A\nATTRIBUTE B 1 integer has_tag\nVALUE B C 1\nEND-VENDOR A\n$INCLUDE- x".into(),
        ],
        "sip" => vec![SIP.into()],
        "asterisk" => vec![ASTERISK.into()],
        _ => Vec::new(),
    };
    for (number, seed) in seeds.iter().enumerate() {
        std::fs::write(format!("target/fuzz/{}/seed-{number}", *GROUP), seed).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |bytes: &[u8]| RUNTIME.block_on(CORE.fuzz(&GROUP, bytes)));
