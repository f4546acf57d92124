mod bad_input;
mod connections;
mod damaged_input;
mod declarations;
mod every_route;
mod examples;
mod files;
mod http;
mod lists;
mod own_tables;
mod plans;
mod search_index;
mod writes;

const ORDERS: &str = "/customer-portal/orders";
