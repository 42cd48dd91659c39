"""`make test-ecosystem` runs these in an environment of their own. `make test` passes over them."""

import os

os.environ.update(HF_HUB_DISABLE_TELEMETRY="1", TOKENIZERS_PARALLELISM="false")
