//! `ccid-bridge allow` and `disallow`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::builder::NonEmptyStringValueParser;
use nix::unistd::User;

use super::root::Root;
use super::terminal::done;
use ccid_bridge::system::apply::Scope;
use ccid_bridge::system::document::edit::{Edit, Subject};
use ccid_bridge::system::{Host, polkit};

const KEY: &str = "pcsc_users";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The user's name or id
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    user: String,
    /// Only change the configuration; leave the rest to `apply`
    #[arg(long)]
    no_apply: bool,
    #[command(flatten)]
    root: Root,
}

pub fn allow(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let host = args.root.host(config);
    let user = polkit::name_of(&host, args.user.trim());
    let id = id_of(&host, &user)?;
    ensure!(
        host.root.is_some() || id.is_some(),
        "there is no user {user}"
    );
    let mut edit = Edit::begin(&host, Subject::Users)?;
    let users = &edit.before.pcsc_users;
    if !users.iter().any(|listed| is_user(listed, &user, id)) {
        edit.document.add_to_list(KEY, &user)?;
    }
    let outcome = format!("{user} may use the readers and see their status");
    finish(&host, args, edit, &outcome)
}

pub fn disallow(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let host = args.root.host(config);
    let user = polkit::name_of(&host, args.user.trim());
    let mut edit = Edit::begin(&host, Subject::Users)?;
    let id = id_of(&host, &user)?;
    let users = &edit.before.pcsc_users;
    let places: Vec<usize> = (0..users.len())
        .filter(|&place| is_user(&users[place], &user, id))
        .collect();
    ensure!(!places.is_empty(), "{user} is not in {KEY}");
    edit.document.remove_from_list(KEY, &places)?;
    let outcome = format!("{user} is no longer allowed to make new connections");
    finish(&host, args, edit, &outcome)
}

/// A staged root has users of its own, which are not known here.
fn id_of(host: &Host, user: &str) -> Result<Option<u32>> {
    let found = User::from_name(user)?.filter(|_| host.root.is_none());
    Ok(found.map(|user| user.uid.as_raw()))
}

/// The list may have a user by name or by id.
fn is_user(listed: &str, name: &str, id: Option<u32>) -> bool {
    listed == name || (id.is_some() && listed.parse().ok() == id)
}

fn finish(host: &Host, args: &Args, mut edit: Edit<'_>, outcome: &str) -> Result<()> {
    let path = host.config.display();
    let saved = edit.save(if edit.has_changes() {
        format!("set {KEY} in {path}")
    } else {
        format!("{KEY} is so already in {path}")
    })?;
    if edit.apply(saved, (!args.no_apply).then_some(Scope::Edit(None)))? {
        done(outcome);
    }
    Ok(())
}
