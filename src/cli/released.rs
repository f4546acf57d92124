//! The released parser, which has the built-in modules' commands.

use std::process::ExitCode;

use clap::{ArgMatches, Args, Command, CommandFactory, Error, FromArgMatches, Parser};

use crate::modules::built_in;

/// Parsed arguments of the `rowfence` command.
pub struct Cli(ArgMatches);

impl Cli {
    /// Runs the subcommand.
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        super::dispatch(&self.0, built_in()).await
    }
}

impl Parser for Cli {}

impl CommandFactory for Cli {
    fn command() -> Command {
        super::definition(&built_in())
    }

    fn command_for_update() -> Command {
        Self::command()
    }
}

impl Args for Cli {
    fn augment_args(command: Command) -> Command {
        command.subcommands(Self::command().get_subcommands().cloned()).subcommand_required(true)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Cli {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), Error> {
        self.0 = matches.clone();
        Ok(())
    }
}
