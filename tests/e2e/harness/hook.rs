//! A webhook that takes every call.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use serde_json::Value;

pub(crate) struct Hook {
    pub(crate) url: String,
    calls: Arc<Mutex<Vec<Value>>>,
}

impl Hook {
    pub(crate) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let hook = Self {
            url: format!("http://{}/", listener.local_addr().unwrap()),
            calls: Arc::default(),
        };
        let calls = hook.calls.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten().map(BufReader::new) {
                let head = stream
                    .by_ref()
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty());
                let length = head
                    .filter_map(|line| {
                        line.to_lowercase().strip_prefix("content-length: ")?.parse().ok()
                    })
                    .last();
                let body =
                    serde_json::from_reader::<_, Value>(stream.by_ref().take(length.unwrap_or(0)));
                calls.lock().unwrap().extend(body);
                let _ = stream
                    .get_mut()
                    .write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n");
            }
        });
        hook
    }

    /// The data of the calls of that type so far.
    pub(crate) fn told(&self, kind: &str) -> Vec<Value> {
        self.calls
            .lock()
            .unwrap()
            .iter()
            .filter(|call| call["type"] == kind)
            .map(|call| call["data"].clone())
            .collect()
    }
}
