fn main() -> std::process::ExitCode {
    vofs::cli::main()
}
