mod bad_input;
mod connections;
mod every_route;
mod files;
mod lists;
mod own_tables;
mod writes;

const ORDERS: &str = "/customer-portal/orders";
