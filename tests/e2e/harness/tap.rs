//! Recording what passes between a peer and the server, for tshark to decode.
//!
//! The tap is a relay of bytes, so it needs no right to capture.

use std::fmt::Write as _;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Arc, Mutex};

use super::{Ocs, run};

/// Whole messages, each with `I` if it went to the server and `O` if it came from there.
type Messages = Arc<Mutex<Vec<(char, Vec<u8>)>>>;

pub(crate) struct Tap {
    pub(crate) address: SocketAddr,
    messages: Messages,
}

fn relay(mut from: TcpStream, mut to: TcpStream, direction: char, messages: &Messages) {
    let mut next = || {
        let mut message = vec![0; 4];
        from.read_exact(&mut message)?;
        message.resize(u32::from_be_bytes([0, message[1], message[2], message[3]]) as usize, 0);
        from.read_exact(&mut message[4..])?;
        messages.lock().unwrap().push((direction, message.clone()));
        to.write_all(&message)
    };
    while next().is_ok() {}
    let _ = to.shutdown(Shutdown::Write);
}

impl Tap {
    pub(crate) fn before(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Self { address: listener.local_addr().unwrap(), messages: Messages::default() };
        let messages = tap.messages.clone();
        std::thread::spawn(move || {
            for peer in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(server) else { return };
                for (from, to, direction) in [(&peer, &server, 'I'), (&server, &peer, 'O')] {
                    let (from, to, messages) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), messages.clone());
                    std::thread::spawn(move || relay(from, to, direction, &messages));
                }
            }
        });
        tap
    }

    /// The fields of each message that fits a display filter, as tshark reads them.
    pub(crate) fn tshark(&self, ocs: &Ocs, filter: &str, fields: &[&str]) -> Vec<String> {
        let mut dump = String::new();
        for (direction, message) in self.messages.lock().unwrap().iter() {
            write!(dump, "{direction} 0000").unwrap();
            message.iter().for_each(|byte| write!(dump, " {byte:02x}").unwrap());
            dump += "\n";
        }
        ocs.write("tap.txt", dump);
        run(Command::new("text2pcap")
            .args(["-q", "-D", "-T", "50000,3868", "tap.txt", "tap.pcapng"])
            .current_dir(ocs.path("")))
        .succeeded();
        let mut tshark = Command::new("tshark");
        tshark
            .args(["-n", "-r", "tap.pcapng", "-Y", filter, "-T", "fields", "-E", "separator=/s"])
            .current_dir(ocs.path(""));
        tshark.args(fields.iter().flat_map(|field| ["-e", field]));
        run(&mut tshark).succeeded().lines().map(|line| line.trim().to_owned()).collect()
    }

    /// What tshark finds malformed or doubtful in the messages that fit `filter`.
    pub(crate) fn complaints(&self, ocs: &Ocs, filter: &str) -> Vec<String> {
        // It remarks on an empty Requested-Service-Unit too, by which a client leaves the size to us.
        let doubtful =
            "_ws.expert.severity >= warning && _ws.expert.message any_ne \"Data is empty\"";
        let filter = format!("({filter}) && (!diameter || _ws.malformed || ({doubtful}))");
        self.tshark(ocs, &filter, &["frame.number", "_ws.expert.message"])
    }

    #[track_caller]
    pub(crate) fn assert_well_formed(&self, ocs: &Ocs, filter: &str) {
        assert_eq!(self.complaints(ocs, filter), Vec::<String>::new());
    }
}
