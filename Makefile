# make                 builds the three programs in $(BUILD)
# make demo [DIR=...]  reads a folder over a slow link: prefetched, direct and staged
# make test            runs the unit and system tests; `make unit` and `make system` run one suite
# make lint            runs the formatter's check, the linters and both compilers; `make format` formats
# make lint-structure  runs only lint's check of the include order and of struct tags
#
# The other targets are in mk/, and each file there begins with a list of its own.
# demo, test and lint first install the Debian or Ubuntu packages that they lack.
# SANITIZE=address,undefined or SANITIZE=thread builds an instrumented copy; give it a BUILD of its own.
VERSION := 0.1.0
BUILD ?= build
CFLAGS ?= -O2 -g
PKG_CONFIG ?= pkg-config
PYTHON ?= /usr/bin/python3
DIR ?= /usr/include
# System tests mostly wait, so more of them run at once than there are cores.
PYTEST_FLAGS ?= -q -n 6
# How far clang-tidy follows the paths of a function. Its own default, 225000, takes twice as long.
ANALYZER_NODES ?= 40000

SURROGATE_LIBS := glib-2.0 libsodium libmicrohttpd jansson avahi-client
PUMP_LIBS := glib-2.0 libsodium gnutls libcurl libzstd sqlite3 jansson
CLIENT_LIBS := $(PUMP_LIBS) fuse3 avahi-client dbus-1 libmicrohttpd zlib
ALL_LIBS := $(sort $(SURROGATE_LIBS) $(CLIENT_LIBS))

libs = -pthread -Wl,--as-needed $(shell $(PKG_CONFIG) --libs $(1)) -lm -ldl
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(filter-out %/main.c,$(wildcard $(1)/*.c $(1)/*/*.c)))

LIB_CFLAGS := $(patsubst -I%,-isystem %,$(shell $(PKG_CONFIG) --cflags $(ALL_LIBS) 2>/dev/null))
SOURCE_FLAGS := -std=gnu11 -I. -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DFUSE_USE_VERSION=35 \
	-DSTAGEFS_VERSION='"$(VERSION)"' $(LIB_CFLAGS) \
	-Wall -Wextra -Wshadow -Wformat=2 -Wstrict-prototypes -Wmissing-prototypes
SANITIZE_FLAGS := $(if $(SANITIZE),-fsanitize=$(SANITIZE) -fno-sanitize-recover=all -fno-omit-frame-pointer)
COMPILE = $(CC) $(SOURCE_FLAGS) -pthread $(CPPFLAGS) $(CFLAGS) $(SANITIZE_FLAGS)
LINK = $(CC) $(CFLAGS) $(SANITIZE_FLAGS) $(LDFLAGS) -o $@ $^

PROGRAMS := $(BUILD)/stagefs $(BUILD)/stagefs-pump $(BUILD)/stagefs-surrogate
ARCHIVES := $(patsubst %,$(BUILD)/lib%.a,client-proxy pump surrogate predict common)
UNIT_TESTS := $(patsubst tests/unit/%.c,$(BUILD)/unit/%,$(wildcard tests/unit/test_*.c))

SOURCE_FOLDERS := $(wildcard client-proxy common predict pump surrogate scripts tests)
sources = $(sort $(shell find $(SOURCE_FOLDERS) -name '$(1)'))

# This make asked pkg-config before the packages were there, so the work goes to a new one.
REMAKE_FLAGS = --no-print-directory $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))

.PHONY: all clean demo test unit system lint lint-c lint-scripts lint-structure format source-flags
.SECONDARY:
.SECONDEXPANSION:

all: $(PROGRAMS)

$(BUILD)/obj/%.o: %.c Makefile
	@mkdir -p $(@D)
	$(COMPILE) -MMD -MP -c -o $@ $<

$(BUILD)/lib%.a: $$(call objects,$$*)
	@mkdir -p $(@D) && rm -f $@
	$(AR) rcs $@ $^

$(BUILD)/stagefs: $(BUILD)/obj/client-proxy/main.o $(patsubst %,$(BUILD)/lib%.a,client-proxy predict common)
	$(LINK) $(call libs,$(CLIENT_LIBS))

$(BUILD)/stagefs-pump: $(BUILD)/obj/pump/main.o $(BUILD)/libpump.a $(BUILD)/libcommon.a
	$(LINK) $(call libs,$(PUMP_LIBS))

$(BUILD)/stagefs-surrogate: $(BUILD)/obj/surrogate/main.o $(BUILD)/libsurrogate.a $(BUILD)/libcommon.a
	$(LINK) $(call libs,$(SURROGATE_LIBS))

$(BUILD)/unit/%: $(BUILD)/obj/tests/unit/%.o $(ARCHIVES)
	@mkdir -p $(@D)
	$(LINK) $(call libs,$(ALL_LIBS) cmocka)

demo:
	@scripts/install-packages.sh build demo
	@$(MAKE) $(REMAKE_FLAGS) -s all
	@STAGEFS_BIN=$(BUILD) PYTHONPATH=tests/system $(PYTHON) -B scripts/demo.py "$$DIR"
demo: export DIR := $(DIR)

test:
	@scripts/install-packages.sh build demo test
	@$(MAKE) $(REMAKE_FLAGS) -s all $(UNIT_TESTS)
	@$(MAKE) $(REMAKE_FLAGS) --output-sync unit
	@$(MAKE) $(REMAKE_FLAGS) -s system

unit: $(UNIT_TESTS:$(BUILD)/unit/%=run-%)

run-test_%: $(BUILD)/unit/test_%
	@G_SLICE=always-malloc G_DEBUG=fatal-criticals timeout -v 300 $< >$<.log 2>&1 || { cat $<.log; exit 1; }
	@echo "$(<F): $$(grep -F '[  PASSED  ]' $<.log | tr '\n' ' ')"; grep -F '[  SKIPPED ]' $<.log || true

system: all
	STAGEFS_BIN=$${STAGEFS_BIN:-$(BUILD)} $(PYTHON) -B -m pytest $(PYTEST_FLAGS)

lint:
	@scripts/install-packages.sh build lint
	@$(MAKE) $(REMAKE_FLAGS) --output-sync --keep-going lint-structure lint-scripts lint-c

lint-c: $(patsubst %.c,$(BUILD)/lint/%.ok,$(call sources,*.c))
	@clang-format --dry-run -Werror $(call sources,*.[ch])

# gcc finds some faults only when it optimises.
$(BUILD)/lint/%.ok: %.c .clang-tidy Makefile
	@mkdir -p $(@D)
	@gcc $(SOURCE_FLAGS) -Werror -O2 -S -o /dev/null -MMD -MP -MT $@ -MF $(@:.ok=.d) $<
	@clang $(SOURCE_FLAGS) -Werror -fsyntax-only $<
	@clang-tidy --quiet $< -- $(SOURCE_FLAGS) -fno-caret-diagnostics \
		-Xclang -analyzer-config -Xclang max-nodes=$(ANALYZER_NODES)
	@touch $@

lint-structure:
	@$(PYTHON) -B scripts/check_structure.py

lint-scripts:
	$(PYTHON) -m flake8 $(SOURCE_FOLDERS)
	shellcheck .ci/run packaging/mount.stagefs $(call sources,*.sh) $(call sources,*.bash)

format:
	@clang-format -i $(call sources,*.[ch])

source-flags:
	@echo $(SOURCE_FLAGS)

clean:
	rm -rf $(BUILD)

include mk/ui.mk mk/example.mk mk/install.mk mk/compile_commands.mk
include mk/pump_tests.mk mk/s3_tests.mk mk/upgrade_tests.mk mk/fuzz.mk mk/soak.mk
include mk/bench.mk mk/estimators.mk mk/prediction.mk
-include $(shell find $(BUILD) -name '*.d' 2>/dev/null)
