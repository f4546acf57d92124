mod audit_trail;
mod catalog;
mod raw_sql;
mod sign_in;
