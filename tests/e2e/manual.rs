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

#[test]
fn the_readme_leads_to_a_charged_call() {
    let guide = Guide::new("README.md", "");
    guide.replacing("```sh\nmake", "```text\nmake").follow();
}

#[test]
fn the_guide_to_a_mobile_data_plan_works() {
    Guide::new("docs/guides/mobile-data.md", "").follow();
}

#[test]
fn the_guide_to_a_hotspot_works() {
    Guide::new("docs/guides/hotspot.md", "")
        .replacing("127.0.0.1:1812", &free_address().to_string())
        .replacing("127.0.0.1:1813", &free_address().to_string())
        .follow();
}

#[test]
fn the_guide_to_postpaid_lines_works() {
    Guide::new("docs/guides/postpaid.md", "").follow();
}

#[test]
fn the_guide_to_moving_over_works() {
    Guide::new("docs/guides/moving-over.md", "").follow();
}

/// Both releases are this one. `upgrades` has the stores of earlier ones.
#[test]
fn the_guide_to_upgrading_works() {
    Guide::new("docs/guides/upgrading.md", "")
        .program("tariffa-new", "exec tariffa \"$@\"")
        .follow();
}

#[test]
fn no_guide_is_left_untried() {
    let tests = ["manual.rs", "asterisk/guide.rs"]
        .map(|name| std::fs::read_to_string(project("tests/e2e").join(name)).unwrap())
        .concat();
    for guide in std::fs::read_dir(project("docs/guides")).unwrap() {
        let name = guide.unwrap().file_name().display().to_string();
        assert!(tests.contains(&format!("Guide::new(\"docs/guides/{name}\"")), "{name}");
    }
}
