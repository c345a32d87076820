//! The least that a durable Diameter server can do, as the limit to measure against: it writes 200
//! bytes of each request to a file that does not grow, syncs a batch, and then answers 2001.
//!
//! usage: floor PORT FILE

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, mpsc};

const FILE_BYTES: u64 = 64 << 20;
const KEPT_BYTES: usize = 200;
const HEADER_BYTES: usize = 20;
/// Result-Code 2001, Origin-Host and Origin-Realm.
const AVPS: &[u8; 56] = b"\0\0\x01\x0c\x40\0\0\x0c\0\0\x07\xd1\
    \0\0\x01\x08\x40\0\0\x17floor.a.example\0\
    \0\0\x01\x28\x40\0\0\x11a.example\0\0\0";
/// The version, and the length of a header and those AVPs.
const START: [u8; 4] = [1, 0, 0, 76];
const PROXIABLE: u8 = 0x40;

/// What one read of a connection has brought.
struct Work {
    peer: Arc<TcpStream>,
    journal: Vec<u8>,
    answers: Vec<u8>,
}

fn serve(peer: &Arc<TcpStream>, queue: &mpsc::Sender<Work>) -> Option<()> {
    let (mut input, mut filled) = (vec![0; 1 << 20], 0);
    loop {
        filled += (&**peer).read(&mut input[filled..]).ok().filter(|read| *read > 0)?;
        let (mut journal, mut answers, mut rest) = (Vec::new(), Vec::new(), &input[..filled]);
        while let [_, a, b, c, ..] = *rest
            && let length = u32::from_be_bytes([0, a, b, c]) as usize
            && let Some(request) = rest.split_off(..length.max(HEADER_BYTES))
        {
            journal.extend(&request[..request.len().min(KEPT_BYTES)]);
            answers.extend(START);
            answers.push(request[4] & PROXIABLE);
            answers.extend(&request[5..HEADER_BYTES]);
            answers.extend(AVPS);
        }
        let left = rest.len();
        input.copy_within(filled - left..filled, 0);
        filled = left;
        queue.send(Work { peer: peer.clone(), journal, answers }).ok()?;
    }
}

fn main() -> io::Result<()> {
    let [_, port, path] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err(io::Error::other("usage: floor PORT FILE"));
    };
    let mut file = File::create(path)?;
    (0..FILE_BYTES / 4096).try_for_each(|_| file.write_all(&[0; 4096]))?;
    file.sync_all()?;
    let (listener, (queue, waiting)) =
        (TcpListener::bind(format!("127.0.0.1:{port}"))?, mpsc::channel());
    std::thread::spawn(move || {
        for peer in listener.incoming().flatten().filter(|peer| peer.set_nodelay(true).is_ok()) {
            let queue = queue.clone();
            std::thread::spawn(move || serve(&Arc::new(peer), &queue));
        }
    });
    let mut end = 0;
    while let Ok(first) = waiting.recv() {
        let batch: Vec<Work> = std::iter::once(first).chain(waiting.try_iter()).collect();
        let bytes = batch.iter().map(|work| &work.journal[..]).collect::<Vec<_>>().concat();
        let start = if end + bytes.len() as u64 > FILE_BYTES { 0 } else { end };
        file.write_all_at(&bytes, start)?;
        file.sync_data()?;
        end = start + bytes.len() as u64;
        batch.iter().for_each(|work| _ = (&*work.peer).write_all(&work.answers));
    }
    Ok(())
}
