mod command;
mod daemons;
mod hints;
mod hits;
mod outages;
mod sql_objects;
mod stale_pages;
