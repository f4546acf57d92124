mod forms;
mod guards;
mod waitlist;
