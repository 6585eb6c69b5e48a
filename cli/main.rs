//! The `ringfs` command.

mod affected;
mod backups;
mod cluster;
mod credentials;
mod daemon;
mod depth;
mod disk;
mod helper;
mod init;
mod layout;
mod logging;
mod manual;
mod metadata;
mod mount;
mod plan;
mod ring;
mod runtime;
mod salvage;
mod scrub;
mod server;
mod status;
mod table;
mod unmount;
mod upgrade;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

// The system allocator returns each block's buffer to the kernel, and faults the next one in.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A parallel filesystem that stripes and mirrors files over a ring of servers
#[derive(Parser)]
#[command(name = "ringfs", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Args),
    Server(server::Args),
    Mount(mount::Args),
    Unmount(unmount::Args),
    Status(status::Args),
    Affected(affected::Args),
    Upgrade(upgrade::Args),
    Layout(layout::Args),
    Depth(depth::Args),
    Scrub(scrub::Args),
    Salvage(salvage::Args),
    Ring(ring::Args),
    Disk(disk::Args),
    Plan(plan::Args),
    Metadata(metadata::Args),
    Credentials(credentials::Args),
    #[command(hide = true)]
    Manual(manual::Args),
}

fn main() -> ExitCode {
    abort_on_panic();
    logging::start();
    let result = match Cli::parse_from(helper::arguments(std::env::args_os().collect())).command {
        Command::Init(args) => init::run(args),
        Command::Server(args) => server::run(args),
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => unmount::run(args),
        Command::Status(args) => status::run(args),
        Command::Affected(args) => affected::run(args),
        Command::Upgrade(args) => upgrade::run(args),
        Command::Layout(args) => layout::run(args),
        Command::Depth(args) => depth::run(args),
        Command::Scrub(args) => scrub::run(args),
        Command::Salvage(args) => salvage::run(args),
        Command::Ring(args) => ring::run(args),
        Command::Disk(args) => disk::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Metadata(args) => metadata::run(args),
        Command::Credentials(args) => credentials::run(args),
        Command::Manual(args) => manual::run(args),
    };
    result.map_or_else(
        |error| {
            logging::fatal(format_args!("ringfs: {error:#}"));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// A server with one dead task would still hold its lease.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // As in `ringfs layout FILE | head`.
        if panic.payload_as_str().is_some_and(|text| text.starts_with("failed printing to stdout"))
        {
            std::process::exit(128 + libc::SIGPIPE);
        }
        logging::send_to_system_log(log::Level::Error, panic);
        report(panic);
        std::process::abort();
    }));
}
