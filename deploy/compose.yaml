# A cluster on one machine. Paths are URLs, or relative to the folder XCALIB_DATA.
#   export XCALIB_DATA=/path/to/data XCALIB_USER="$(id -u):$(id -g)"
#   docker compose -f deploy/compose.yaml build
#   docker compose -f deploy/compose.yaml run --rm job specd sim.zarr --ref obs.zarr --hist hist.zarr -o out.zarr
#   docker compose -f deploy/compose.yaml down
# Publish no port: whoever reaches a Dask scheduler can run code on it. The image sets the thread limits.

x-container: &container
  image: xcalib:local
  pull_policy: never
  init: true
  user: "${XCALIB_USER:-1000:1000}"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  working_dir: /data
  volumes:
    - type: bind
      source: "${XCALIB_DATA:?set it to the absolute path of the data folder}"
      target: /data
  environment:
    DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
    # Passed on from the shell, where they are set.
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:
    XCALIB_STORAGE_OPTIONS:

services:
  scheduler:
    <<: *container
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --port=8786, --no-dashboard, "--dashboard-address=127.0.0.1:8787"]
    restart: unless-stopped

  worker:
    <<: *container
    command:
      - dask
      - worker
      - --nworkers=1
      - --nthreads=1
      - --memory-limit=${XCALIB_WORKER_MEMORY:-4GiB}
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    depends_on: [scheduler]
    deploy:
      replicas: ${XCALIB_WORKERS:-2}
    restart: unless-stopped

  job:
    <<: *container
    profiles: [job] # started by `run` alone
    entrypoint: [xcalib-resume]
    depends_on: [scheduler, worker]
