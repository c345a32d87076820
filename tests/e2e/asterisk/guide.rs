//! The manual's guide, on an Asterisk that has a trunk and knows nothing of Tariffa.

use super::pbx::{Asterisk, file};
use super::phone::Phones;
use crate::harness::*;

#[test]
fn the_guide_to_prepaid_calls_works() {
    let ([sip, trunk, agi, ami], logs) =
        ([(); 4].map(|()| free_address()), tempfile::tempdir().unwrap());
    let pjsip = file("tests/peers/asterisk/pjsip.conf")
        .replace("127.0.0.1:15060", &sip.to_string())
        .replace("127.0.0.1:15080", &trunk.to_string());
    let files = [
        ("modules", file("tests/peers/asterisk/modules.conf") + "load=res_clioriginate.so\n"),
        ("pjsip", pjsip),
        ("extensions", "[general]\n".into()),
        ("manager", "[general]\nenabled=no\n".into()),
    ];
    let asterisk = Asterisk::start(files, logs.path().join("asterisk.log"));
    let carrier = Phones::at(trunk);
    carrier.use_pbx(sip);
    let free_ports = format!(
        r"sed -i -E 's/([:=])5038\b/\1{}/; s/:4573/:{}/' $2/asterisk/*",
        ami.port(),
        agi.port()
    );
    Guide::new("docs/guides/asterisk-prepaid.md", &free_ports)
        .replacing("/etc/asterisk", asterisk.folder.path().to_str().unwrap())
        .program("sudo", "exec \"$@\"")
        .program("asterisk", &format!("exec {} \"$@\"", asterisk.command.join(" ")))
        .follow();
}
