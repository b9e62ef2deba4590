# make bench         measures stagefs beside sshfs and rclone over emulated links
# make bench-quick   most of that at smaller sizes, in a few minutes
# PARTS='scatter photo-trace' picks parts, and BENCH_FLAGS=--help lists them and the other options.
# Both write report.md and SVG plots under $(BUILD)/bench. They make network namespaces, which takes root.
SPEED := tests/bench/speed
SPEED_TOOLS := $(BUILD)/wan $(BUILD)/crypto_rate
STUDIES := bench-estimators bench-planning bench-prediction

.PHONY: bench bench-quick

$(BUILD)/wan: $(BUILD)/obj/$(SPEED)/wan.o
	$(LINK)

$(BUILD)/crypto_rate: $(BUILD)/obj/$(SPEED)/crypto_rate.o $(BUILD)/libcommon.a
	$(LINK) $(call libs,libsodium)

bench bench-quick:
	@scripts/install-packages.sh build demo bench
	-@scripts/install-seaweedfs.sh
	@$(MAKE) $(REMAKE_FLAGS) -s all $(SPEED_TOOLS) $(if $(filter week,$(or $(PARTS),week)),release-programs)
	@$$([ "$$(id -u)" = 0 ] || echo sudo) env STAGEFS_BIN="$${STAGEFS_BIN:-$(BUILD)}" PYTHONPATH=tests/system \
		XDG_CACHE_HOME="$${XDG_CACHE_HOME:-$$HOME/.cache}" $(PYTHON) -B $(SPEED)/bench.py --build $(BUILD) --size $(if $(filter bench,$@),full,quick) \
		$(BENCH_FLAGS) $(PARTS)
	@$(if $(filter bench,$@$(PARTS)),$(MAKE) --no-print-directory -s -j1 $(STUDIES))
