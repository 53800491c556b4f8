//! The `gitlab-keys-operator` program.

fn main() -> std::process::ExitCode {
    gitlab_keys_operator::main()
}
