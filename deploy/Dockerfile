# One image for the scheduler, the workers and the command. From the root of the checkout:
#   docker build -f deploy/Dockerfile -t xcalib:local .
FROM python:3.11-slim

COPY LICENSE README.md constraints.txt pyproject.toml /src/
COPY xcalib /src/xcalib
RUN pip install --no-cache-dir --constraint /src/constraints.txt '/src[s3]'

COPY deploy/resume.sh /usr/local/bin/xcalib-resume
RUN chmod 755 /usr/local/bin/xcalib-resume && useradd --uid 1000 xcalib

# Dask supplies the parallelism. Caches go to /tmp, which any user id can write.
ENV OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MKL_NUM_THREADS=1 \
    NUMBA_NUM_THREADS=1 \
    NUMBA_CACHE_DIR=/tmp/numba \
    HOME=/tmp

USER 1000:1000
WORKDIR /tmp
CMD ["xcalib", "--help"]
