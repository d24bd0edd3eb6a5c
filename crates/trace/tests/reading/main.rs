mod files;
mod formats;
mod generated;
mod native;
