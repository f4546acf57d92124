mod forms;
mod guards;
mod repeats;
mod waitlist;
