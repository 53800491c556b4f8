//! The `crds` command.

use super::terminal;

/// Print the CustomResourceDefinitions
#[derive(clap::Args)]
#[command(after_help = "Example:\n  gitlab-keys-operator crds | kubectl apply --server-side -f -")]
pub struct Crds {}

impl Crds {
    pub fn execute(self) -> Result<(), String> {
        let mut text = String::new();
        for crd in crate::api::crds() {
            text += "---\n";
            text += &serde_saphyr::to_string(&crd).map_err(|error| error.to_string())?;
        }
        terminal::print(&text)
    }
}
