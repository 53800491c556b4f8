//! Keeps the README, the docs and the examples true.

use crate::prelude::*;

pub fn read(path: &str) -> String {
    std::fs::read_to_string(root().join(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// The files in `folder` and in its subfolders.
fn files_in(folder: &str) -> Vec<String> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(root().join(folder)).unwrap() {
        let path = format!("{folder}/{}", entry.unwrap().file_name().display());
        if root().join(&path).is_dir() {
            files.extend(files_in(&path));
        } else {
            files.push(path);
        }
    }
    files
}

fn pages() -> Vec<String> {
    [files_in("docs"), vec!["README.md".into(), "CONTRIBUTING.md".into(), "CHANGELOG.md".into()]].concat()
}

/// The anchor that GitLab and GitHub give each heading of a page.
pub fn anchors(text: &str) -> Vec<String> {
    let mut anchors = Vec::new();
    // Every second part is a code block, where `#` begins a comment.
    for line in text.split("```").step_by(2).flat_map(str::lines) {
        if line.starts_with('#') {
            let heading = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
            anchors.push(heading.chars().filter(|c| c.is_alphanumeric() || "-_".contains(*c)).collect());
        }
    }
    anchors
}

#[test]
fn every_manifest_passes_validate_and_the_api_server() {
    let blocks = |page: String| {
        read(&page)
            .split("```yaml\n")
            .skip(1)
            .map(|rest| rest.split("```").next().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    let examples = [files_in("deploy/examples"), files_in("deploy/integrations")].concat();
    let texts = pages().into_iter().flat_map(blocks).chain(examples.iter().map(|path| read(path)));
    let ours: Vec<String> = texts.filter(|text| text.contains("apiVersion: gitlabkeys.dev/")).collect();
    assert!(ours.len() >= 12);
    for text in ours {
        run(program().args(["validate", "-"]), &text).ok();
        let mut objects: Vec<Value> = serde_saphyr::from_multiple(&text).unwrap();
        objects.retain(|object| object["apiVersion"] == "gitlabkeys.dev/v1");
        for object in &mut objects {
            object["metadata"]["namespace"] = json!("default");
        }
        SHARED.kubectl(&["apply", "--dry-run=server", "-f", "-"], &documents(&objects)).ok();
    }
}

#[test]
fn every_field_reason_and_flag_is_documented() {
    fn fields(schema: &Value) -> Vec<String> {
        let own = schema["properties"].as_object().into_iter().flatten();
        let items = schema.get("items").map(fields).unwrap_or_default();
        own.flat_map(|(name, field)| [vec![name.clone()], fields(field)].concat()).chain(items).collect()
    }
    for crd in serde_saphyr::from_multiple::<Value>(&read("crds/gitlabkeys.dev.yaml")).unwrap() {
        let page = read(&format!("docs/{}.md", crd["spec"]["names"]["singular"].as_str().unwrap()));
        let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"];
        let status = schema["status"]["properties"].as_object().unwrap().keys().cloned();
        for field in fields(&schema["spec"]).into_iter().chain(status) {
            assert!(
                page.contains(&format!("{field}`")) || page.contains(&format!("`{field}.")),
                "{field} of {}",
                crd["metadata"]["name"]
            );
        }
    }
    let reasons = schemars::schema_for!(gitlab_keys_operator::api::Reason).to_value();
    for reason in reasons["oneOf"].as_array().unwrap() {
        assert_says(&read("docs/troubleshooting.md"), &format!("\n### {}\n", reason["const"].as_str().unwrap()));
    }
    for command in ["run", "validate", "plan", "export", "audit", "crds"] {
        let help = run(program().args([command, "--help"]), "").ok();
        let page = read("docs/commands.md");
        let flags =
            help.split_whitespace().filter(|word| word.starts_with("--") && !["--help", "--version"].contains(word));
        for flag in flags {
            assert_says(&page, flag.trim_end_matches([',', ']']));
        }
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    // A link with a colon goes to another site.
    let links = regex_lite::Regex::new(r"\]\(([^):#]*)(?:#([^)]*))?\)").unwrap();
    let mut broken = Vec::new();
    for page in pages() {
        for link in links.captures_iter(&read(&page)) {
            let mut target = root().join(&page);
            if !link[1].is_empty() {
                target.set_file_name(&link[1]);
            }
            let is_found = match link.get(2) {
                None => target.exists(),
                Some(anchor) => {
                    let text = std::fs::read_to_string(&target).unwrap_or_default();
                    anchors(&text).iter().any(|known| known == anchor.as_str())
                }
            };
            if !is_found {
                broken.push(format!("{page}: {}", &link[0]));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
