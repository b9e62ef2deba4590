# make fuzz         runs each libFuzzer target for FUZZ_SECONDS, under ASan and UBSan, and keeps its corpus
# make fuzz-quick   runs each for FUZZ_RUNS inputs, from its seeds alone and with a fixed seed
# FUZZ_TARGETS picks some.
# An input that fails is saved in FUZZ_BUILD; `tests/fuzz/run.sh PROGRAM FILE` runs it again.
FUZZ_SECONDS ?= 300
FUZZ_RUNS ?= 3000
FUZZ_BUILD ?= build-fuzz
FUZZ_TARGETS ?= $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))
FUZZ_PROGRAMS := $(FUZZ_TARGETS:%=$(FUZZ_BUILD)/fuzz_%)

.PHONY: fuzz fuzz-quick fuzz-programs

$(BUILD)/fuzz_%: $(BUILD)/obj/tests/fuzz/fuzz_%.o $(BUILD)/obj/tests/fuzz/driver.o $(ARCHIVES)
	$(LINK) -fsanitize=fuzzer $(call libs,$(ALL_LIBS))

fuzz-programs:
	@scripts/install-packages.sh build sanitize
	@$(MAKE) $(REMAKE_FLAGS) -s CC=clang CFLAGS='-O1 -g' CPPFLAGS=-fsanitize=fuzzer-no-link \
		SANITIZE=address,undefined BUILD=$(FUZZ_BUILD) $(FUZZ_PROGRAMS)

fuzz: fuzz-programs
	@for program in $(FUZZ_PROGRAMS); do FUZZ_CORPUS=$$program.corpus \
		tests/fuzz/run.sh $$program -max_total_time=$(FUZZ_SECONDS) || exit; done

fuzz-quick: fuzz-programs
	@for program in $(FUZZ_PROGRAMS); do \
		tests/fuzz/run.sh $$program -runs=$(FUZZ_RUNS) -seed=1 || exit; done
