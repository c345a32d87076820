//! The examples in the manual are true.

use crate::harness::*;

#[test]
fn the_examples_of_tariffs_load_and_print_what_the_page_shows() {
    let page = std::fs::read_to_string(project("docs/tariffs.md")).unwrap()
        + &std::fs::read_to_string(project("docs/decks.md")).unwrap();
    let blocks: Vec<_> =
        page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()).collect();
    let mut setup = Setup::new("").set("node", "timezone = \"Europe/Zurich\"");
    for (index, (fence, text)) in blocks.iter().enumerate() {
        setup = match fence.split_once(' ') {
            Some((_, "tariffa.toml")) => setup.edit("[charging]", text),
            Some((_, name)) => setup.file(&format!("catalog/{name}"), text),
            None if *fence == "toml" => setup.file(&format!("catalog/{index:02}.toml"), text),
            None => setup,
        };
    }
    let sessions: Vec<_> = blocks
        .iter()
        .filter(|(fence, _)| *fence == "console")
        .map(|(_, text)| text.split_once('\n').unwrap())
        .collect();
    assert!(sessions.len() > 5);
    for (command, shown) in sessions {
        assert_eq!(
            setup.run(&command.split(' ').skip(2).collect::<Vec<_>>()).succeeded(),
            shown,
            "{command}"
        );
    }
}
