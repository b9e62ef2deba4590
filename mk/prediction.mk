# make bench-prediction   records traces once, and prints how well the predictors do on the reported ones
# make bench-planning     times the planner on a million files
# WEEKS=tune takes the traces that are meant for tuning; EVALUATE_FLAGS go to the evaluator.
TRACES ?= $(BUILD)/traces
WEEKS ?= report
EVALUATE_FLAGS ?= --cache 2M --policies lru --policies lru,recent --policies hoard,lru,neighbours,recent
PREDICTION_OBJECTS := $(BUILD)/obj/tests/bench/prediction

.PHONY: bench-prediction bench-planning

$(BUILD)/evaluate: $(patsubst %,$(PREDICTION_OBJECTS)/%.o,evaluate replay trace_file) $(ARCHIVES)
	$(LINK) $(call libs,$(CLIENT_LIBS))

$(BUILD)/planning: $(PREDICTION_OBJECTS)/planning.o $(ARCHIVES)
	$(LINK) $(call libs,$(CLIENT_LIBS))

$(TRACES)/export.csv:
	@scripts/install-packages.sh build prediction
	$(PYTHON) -B tests/bench/prediction/record.py $(TRACES)

bench-prediction: $(BUILD)/evaluate $(TRACES)/export.csv
	$< --export $(TRACES)/export.csv $(EVALUATE_FLAGS) $(TRACES)/$(WEEKS)-?.csv
	$< --export $(TRACES)/export.csv $(EVALUATE_FLAGS) $(TRACES)/$(WEEKS)-?-scans.csv

bench-planning: $(BUILD)/planning
	$<

system: $(BUILD)/evaluate
