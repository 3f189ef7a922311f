fn main() -> std::process::ExitCode {
    farbus::cli::main()
}
