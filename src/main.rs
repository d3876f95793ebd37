fn main() -> std::process::ExitCode {
    tsig_proxy::main()
}
