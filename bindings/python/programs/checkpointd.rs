fn main() -> std::process::ExitCode {
    checkpointd::main(std::env::args_os()).into()
}
