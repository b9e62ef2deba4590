# make soak     runs the long checks, each of which is a target of its own:
#   soak-kills    KILLS kills under a writing workload, chosen by SEED
#   soak-faults   fails every write and sync of a round of changes in turn
#   soak-mixed    SOAK_MINUTES of mixed use, watching memory, descriptors and disk
#   soak-operations  OPERATIONS random operations on a mount and a plain folder, in rounds from SEED
# make growth   measures CPU time and memory at each of GROWTH_SCALES; GROWTH_PARTS picks some parts
KILLS ?= 500
SEED ?= 1
OPERATIONS ?= 1000000
ROUND := 10000
SOAK_MINUTES ?= 30
GROWTH_SCALES ?= 0.1,1
SOAK_PYTHON = STAGEFS_BIN=$(BUILD) PYTHONPATH=tests/system $(PYTHON) -B

.PHONY: soak soak-kills soak-faults soak-mixed soak-operations soak-programs growth

$(BUILD)/fault_shim.so: tests/system/harness/fault_shim.c
	@mkdir -p $(@D)
	$(CC) $(SOURCE_FLAGS) $(CFLAGS) -shared -fPIC -o $@ $< -ldl

# A sanitizer's runtime must come before any other library.
system: $(if $(SANITIZE),,$(BUILD)/fault_shim.so)

soak-programs:
	@scripts/install-packages.sh build demo test
	@$(MAKE) $(REMAKE_FLAGS) -s all $(BUILD)/fault_shim.so

soak: soak-kills soak-faults soak-mixed soak-operations

soak-kills: soak-programs
	STAGEFS_KILLS=$(KILLS) STAGEFS_SEED=$(SEED) $(SOAK_PYTHON) -m pytest -qs tests/system/test_crashes.py

soak-faults: soak-programs
	STAGEFS_FAULT_STRIDE=1 $(SOAK_PYTHON) -m pytest -qs tests/system/test_io_faults.py

soak-mixed: soak-programs
	$(SOAK_PYTHON) tests/soak/mixed.py --minutes $(SOAK_MINUTES) --seed $(SEED)

soak-operations: soak-programs
	STAGEFS_SEED=$(SEED) STAGEFS_MODEL_STEPS=$(ROUND) STAGEFS_MODEL_SEEDS=$$((($(OPERATIONS) + $(ROUND) - 1) / $(ROUND))) \
		$(SOAK_PYTHON) -m pytest -q -n auto tests/system/test_model_one_laptop.py

growth: soak-programs
	$(SOAK_PYTHON) tests/soak/growth.py --scales $(GROWTH_SCALES) $(GROWTH_PARTS)
