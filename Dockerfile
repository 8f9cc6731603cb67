FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/semastream \
 && /opt/semastream/bin/pip install --no-cache-dir --constraint /source/constraints.txt '/source[parquet,registry]'

FROM python:3.11-slim
COPY --from=build /opt/semastream /opt/semastream
# Compiled kernels are kept for each kind of processor. A generic one keeps those below valid wherever the image runs.
# To use a machine's own vector instructions, start the container through `env -u NUMBA_CPU_NAME`: it then compiles at
# start. A worker writes no file, so the root may be read-only, and the user may be anyone.
ENV PATH=/opt/semastream/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/semastream \
    NUMBA_CPU_NAME=generic \
    SEMASTREAM_HTTP__HOST=0.0.0.0
RUN python -m semastream.precompile && chmod -R a+rX /var/cache/semastream
USER 10001
EXPOSE 9108
# http.client, unlike urllib, takes no notice of HTTP_PROXY.
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.getenv('SEMASTREAM_HTTP__PORT', 9108)), timeout=4); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["semastream"]
CMD ["serve", "-c", "/etc/semastream/config.toml"]
