/* The protocol's stimulation table, free of hardware. Time passes in ticks of one sample. */
#ifndef STIMULATOR_H
#define STIMULATOR_H

#include "rtemg_codec.h"

/* A train in the hardware's own steps; all zero for no pulses. */
typedef struct {
    uint8_t level;
    uint16_t width_us, period_ticks;
} steps_t;

typedef struct {
    bool armed, emergency;
    uint8_t fault;
    uint16_t token, sequence;
    uint16_t watchdog_ticks, unfed_ticks, ticks_since_pulse;
    steps_t steps;
} stimulator_t;

/* These two divide, which is too slow to do with interrupts off. The first rounds down, and is false if
 * the train is out of range. */
bool steps_of_train(const rtemg_train *train, steps_t *steps);
rtemg_train train_of_steps(steps_t steps);

/* Obeys Arm, Stimulate, KeepAlive or Stop. `steps` are those of a Stimulate, or NULL if it is out of range.
 * No tick may interrupt it. */
rtemg_result stimulator_obey(stimulator_t *stimulator, const rtemg_request *command, const steps_t *steps);

/* True if a pulse is due now. */
bool stimulator_tick(stimulator_t *stimulator, bool emergency);

#endif
