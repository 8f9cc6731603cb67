FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/semastream \
 && /opt/semastream/bin/pip install --no-cache-dir --constraint /source/constraints.txt '/source[registry]'

FROM python:3.11-slim
COPY --from=build /opt/semastream /opt/semastream
# Numba keys its cache by processor. A generic one keeps the kernels below valid wherever the image runs. To use a
# machine's own vector instructions, start the container through `env -u NUMBA_CPU_NAME`: it then compiles at start.
ENV PATH=/opt/semastream/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/semastream \
    NUMBA_CPU_NAME=generic \
    SEMASTREAM_HTTP__HOST=0.0.0.0
RUN useradd --system --uid 10001 semastream && install -d -o semastream /var/cache/semastream
USER 10001
RUN python -m semastream.precompile
EXPOSE 9108
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import os, urllib.request as u; u.urlopen(f'http://127.0.0.1:{os.getenv(\"SEMASTREAM_HTTP__PORT\", 9108)}/healthz', timeout=4)"]
ENTRYPOINT ["semastream"]
CMD ["serve", "-c", "/etc/semastream/config.toml"]
