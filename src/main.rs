fn main() -> std::process::ExitCode {
    tariffa::run()
}
