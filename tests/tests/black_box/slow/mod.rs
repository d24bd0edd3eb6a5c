//! What needs root, Docker, Redis or the packages. `make test-slow` runs these.

mod containers;
mod full_disk;
mod overflow;
mod setup;
