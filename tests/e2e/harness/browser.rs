//! The console in real Chromium.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use super::{Ocs, TOKEN, project};

/// Each step waits for the page, and fails on any error of its scripts. In a text to be seen, `…`
/// stands for anything.
pub(crate) struct Browser(RefCell<(Child, BufReader<ChildStdout>)>);

impl Ocs {
    pub(crate) fn token(&self, wanted: Value) -> String {
        self.send("POST", "/v1/tokens", &wanted).ok()["token"].as_str().unwrap().into()
    }

    /// Signed in as the admin, at that page.
    pub(crate) fn console(&self, page: &str) -> Browser {
        self.console_of(TOKEN, page)
    }

    pub(crate) fn console_of(&self, token: &str, page: &str) -> Browser {
        let browser = self.browser();
        browser.go(page).fill("Token", token).press("Enter").sees("Sign out");
        browser
    }

    pub(crate) fn browser(&self) -> Browser {
        let mut python = Command::new("python3");
        python.arg(project("tests/peers/browser.py")).arg(format!("http://{}/", self.http));
        let mut child = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        Browser((child, answers).into())
    }
}

macro_rules! steps {
    ($($name:ident($($argument:ident),*);)*) => {$(
        #[track_caller]
        pub(crate) fn $name(&self, $($argument: &str),*) -> &Self {
            self.step(&[stringify!($name), $($argument),*]);
            self
        }
    )*};
}

impl Browser {
    /// Any step of `browser.py`.
    #[track_caller]
    pub(crate) fn step(&self, step: &[&str]) -> Value {
        let ((child, answers), mut line) = (&mut *self.0.borrow_mut(), String::new());
        writeln!(child.stdin.as_mut().unwrap(), "{}", json!(step)).unwrap();
        answers.read_line(&mut line).unwrap();
        let mut answer: Value =
            serde_json::from_str(&line).expect("Chromium runs; `make test` installs it");
        assert!(answer["error"].is_null(), "{step:?}: {}", answer["error"].as_str().unwrap());
        answer["value"].take()
    }

    steps! {
        open(address); reload(); back(); sees(text); misses(text); press(key); fill(label, value);
        lose(route, what); look(name); double_click(name, row);
    }

    #[track_caller]
    pub(crate) fn go(&self, page: &str) -> &Self {
        self.open(&format!("#/{page}"))
    }

    #[track_caller]
    pub(crate) fn click(&self, name: &str) -> &Self {
        self.click_in("", name)
    }

    /// In the row or the card that has this text.
    #[track_caller]
    pub(crate) fn click_in(&self, row: &str, name: &str) -> &Self {
        self.step(&["click", name, row]);
        self
    }

    #[track_caller]
    pub(crate) fn evaluate(&self, script: &str) -> Value {
        self.step(&["evaluate", script])
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let (child, _) = self.0.get_mut();
        drop(child.stdin.take());
        let _ = child.wait();
    }
}
