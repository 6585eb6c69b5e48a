//! What an administrator does: install, mount, hand out credentials, watch, restart and move.

mod alerts;
mod credentials;
mod git_install;
mod logging;
mod machine;
mod options;
mod overwriting;
mod restarts;
mod watching;
