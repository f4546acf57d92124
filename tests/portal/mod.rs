mod admin;
mod forms;
mod guards;
mod lists;
mod records;
mod repeats;
mod waitlist;

const APP: &str = "/org/acme/app";
