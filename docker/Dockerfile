# Both images are made of the packages that `make deb` builds. The context is the repository's root.
ARG BASE=debian:bookworm-slim

FROM $BASE AS cache
ENV DEBIAN_FRONTEND=noninteractive LANG=C.UTF-8
COPY docker/install-package /usr/local/sbin/
COPY target/deb/mlcache_*.deb /tmp/
RUN install-package && install -d -o mlcache -g mlcache /run/mlcache /var/cache/mlcache
USER mlcache
CMD ["mlcache-server", "--config", "/etc/mlcache/server.toml"]

FROM cache AS postgres
ARG MAJOR=15
USER root
COPY target/deb/postgresql-$MAJOR-mlcache_*.deb /tmp/
RUN install-package && install -d -m 700 -o postgres -g postgres /var/lib/postgresql/data
COPY docker/start-postgres /usr/local/bin/
ENV PATH=/usr/lib/postgresql/$MAJOR/bin:$PATH PGDATA=/var/lib/postgresql/data
USER postgres
# A fast shutdown, which also saves the page map.
STOPSIGNAL SIGINT
CMD ["start-postgres"]
