//! The `fieldbridge` command.

fn main() -> std::process::ExitCode {
    fieldbridge::main()
}
