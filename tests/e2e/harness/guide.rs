//! Runs the commands of a page in one shell, as a reader would, and checks what the page shows.
//!
//! A `console` block has commands behind `$ `, each followed by lines that it prints, in their
//! order. Lines may be left out, and `…` stands for any text. A command must succeed, unless an
//! `error:` is shown. A block whose language is followed by a file's name is saved under that name.

use std::fmt::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use wildmatch::WildMatchPattern;

use super::{free_address, project, run, tariffa};

const MARK: &str = "@@@ ";

pub(crate) struct Guide {
    page: String,
    folder: tempfile::TempDir,
}

fn squeezed(line: &str) -> String {
    Vec::from_iter(line.split_whitespace()).join(" ")
}

impl Guide {
    /// `tariffa init` gives free ports, and then runs the shell's commands `after_init`.
    pub(crate) fn new(path: &str, after_init: &str) -> Self {
        let page = std::fs::read_to_string(project(path)).unwrap();
        let (binary, ports) =
            (tariffa().get_program().display().to_string(), [(); 2].map(|()| free_address()));
        let init = format!("\"{binary}\" \"$@\" --diameter {} --http {}", ports[0], ports[1]);
        let script =
            format!("[ \"$1\" = init ] || exec \"{binary}\" \"$@\"\n{init} || exit\n{after_init}");
        Self { page, folder: tempfile::tempdir().unwrap() }.program("tariffa", &script)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Puts a shell script on the reader's PATH.
    pub(crate) fn program(self, name: &str, script: &str) -> Self {
        std::fs::write(self.path(name), format!("#!/bin/sh\n{script}\n")).unwrap();
        std::fs::set_permissions(self.path(name), PermissionsExt::from_mode(0o755)).unwrap();
        self
    }

    pub(crate) fn replacing(self, old: &str, new: &str) -> Self {
        assert!(self.page.contains(old), "the page lacks {old}");
        Self { page: self.page.replace(old, new), ..self }
    }

    /// The shell's script, and each command with the lines that are shown of it.
    fn read(&self) -> (String, Vec<(&str, Vec<&str>)>) {
        let home = self.folder.path().display();
        let mut script =
            format!("exec 2>&1\nPATH={home}:$PATH\ntrap 'jobs -p | xargs -r kill; wait' EXIT\n");
        let mut steps = Vec::new();
        for block in self.page.split("```").skip(1).step_by(2) {
            let (fence, text) = block.split_once('\n').unwrap();
            assert_ne!(
                fence, "sh",
                "a guide's commands stand in console blocks, so that they are run"
            );
            if let Some((_, name)) = fence.split_once(' ') {
                writeln!(script, "cat > {name} <<'END'\n{text}END").unwrap();
            }
            for line in text.lines().filter(|_| fence == "console") {
                match line.strip_prefix("$ ") {
                    Some(command) => {
                        writeln!(script, "{command}\necho \"{MARK}$?\"").unwrap();
                        steps.push((command, Vec::new()));
                    }
                    None => {
                        steps.last_mut().unwrap().1.extend(Some(line).filter(|own| !own.is_empty()))
                    }
                }
            }
        }
        (script, steps)
    }

    pub(crate) fn follow(&self) {
        let (script, steps) = self.read();
        let mut shell = Command::new("timeout");
        shell
            .args(["180", "bash", "-c", &script])
            .env_remove("TARIFFA_CONFIG")
            .current_dir(self.folder.path());
        let all = run(&mut shell).out;
        let mut rest = all.as_str();
        assert!(steps.len() > 5);
        for (command, shown) in steps {
            let (printed, after) = rest
                .split_once(MARK)
                .unwrap_or_else(|| panic!("`{command}` has not ended:\n{all}"));
            let (status, next) = after.split_once('\n').unwrap();
            let fails = shown.iter().any(|line| line.starts_with("error:"));
            assert_eq!(status != "0", fails, "`{command}` has ended with {status}:\n{all}");
            let mut lines = printed.lines().map(squeezed);
            for line in shown {
                let pattern = WildMatchPattern::<'…', '\0'>::new(&squeezed(line));
                assert!(
                    lines.any(|own| pattern.matches(&own)),
                    "`{command}` does not print\n{line}\nbut\n{printed}"
                );
            }
            rest = next;
        }
    }
}
