"""The words of OpenDSS's language, and which of them define a circuit.

Each list is in OpenDSS's own order, since an abbreviation stands for the first word that it begins
and a value with no name goes to the next property. The order is that of DSS C-API 0.14.5.
"""

from collections.abc import Sequence
from functools import cache


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


COMMANDS = _words("""
    new edit more m ~ select save show solve enable disable plot reset compile set dump open close
    // redirect help quit ? next panel sample clear about calcvoltagebases setkvbase buildy get init
    export fileedit voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses
    cktlosses allocateloads formedit totals capacity classes userclasses zsc zsc10 zscrefresh ysc
    puvoltages varvalues varnames buscoords makebuslist makeposseq reduce interpolate alignfile top
    rotate vdiff summary distribute di_plot comparecases yearlycurves cd visualize closedi doscmd
    estimate reconductor _initsnap _solvenocontrol _samplecontrols _docontrolactions
    _showcontrolqueue _solvedirect _solvepflow addbusmarker uuids setloadandgenkv cvrtloadshapes
    nodediff rephase setbusxy updatestorage obfuscate latlongcoords batchedit pstcalc variable
    reprocessbuses clearbusmarkers relcalc var cleanup finishtimestep nodelist connect disconnect
    remove calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads
    exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords clearall comhelp newactor
    wait solveall abort clone
""")
REWRITING_COMMANDS = _words("""
    allocateloads makeposseq reduce distribute estimate reconductor rephase remove obfuscate
""")
"""These change the circuit, so that to pass over one would give another circuit than the file's."""

OPTIONS = _words("""
    type element hour sec year frequency stepsize mode random number time class object circuit
    editor tolerance maxiterations h loadmodel loadmult normvminpu normvmaxpu emergvminpu
    emergvmaxpu %mean %stddev ldcurve %growth genkw genpf capkvar addtype allowduplicates zonelock
    ueweight lossweight ueregs lossregs voltagebases algorithm trapezoidal autobuslist controlmode
    tracecontrol genmult defaultdaily defaultyearly allocationfactors cktmodel pricesignal
    pricecurve terminal basefrequency harmonics maxcontroliter bus datapath cfactors
    defaultbasefrequency earthmodel longlinecorrection
""")
"""Those of ``set``, less the later ones that only concern reports and plots."""
CIRCUIT_OPTIONS = _words("""
    frequency loadmult normvminpu normvmaxpu voltagebases genmult allocationfactors basefrequency
    cfactors defaultbasefrequency earthmodel longlinecorrection
""")

_RATED = "normamps emergamps faultrate pctperm repair"
_ELEMENT = "basefreq enabled like"
_WIRE = """rdc rac runits gmrac gmrunits radius radunits normamps emergamps diam seasons ratings
    capradius like"""
_CABLE = f"epsr inslayer diains diacable {_WIRE}"
_SWITCHING = "monitoredobj monitoredterm switchedobj switchedterm"
_PROPERTIES = {
    "vsource": f"""bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0
        x0 scantype sequence bus2 z1 z0 z2 puz1 puz0 puz2 basemva yearly daily duty model puzideal
        spectrum {_ELEMENT}""",
    "line": f"""bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg
        xg rho geometry units spacing wires earthmodel cncables tscables b1 b0 seasons ratings
        linetype {_RATED} {_ELEMENT}""",
    "linecode": f"""nphases r1 x1 r0 x0 c1 c0 units rmatrix xmatrix cmatrix basefreq {_RATED} kron
        rg xg rho neutral b1 b0 seasons ratings linetype like""",
    "transformer": f"""phases windings wdg bus conn kv kva tap %r rneut xneut buses conns kvs kvas
        taps xhl xht xlt xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva
        sub maxtap mintap numtaps subname %imag ppm_antifloat %rs bank xfmrcode xrconst x12 x13 x23
        leadlag wdgcurrents core rdcohms seasons ratings {_RATED} {_ELEMENT}""",
    "xfmrcode": """phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps xhl xht
        xlt xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva maxtap
        mintap numtaps %imag ppm_antifloat %rs x12 x13 x23 rdcohms seasons ratings like""",
    "load": f"""phases bus1 kv kw pf model yearly daily duty growth conn kvar rneut xneut status
        class vminpu vmaxpu vminnorm vminemerg xfkva allocationfactor kva %mean %stddev cvrwatts
        cvrvars kwh kwhdays cfactor cvrcurve numcust zipv %seriesrl relweight vlowpu puxharm xrharm
        spectrum {_ELEMENT}""",
    "generator": f"""phases bus1 kv kw pf kvar model vminpu vmaxpu yearly daily duty dispmode
        dispvalue conn status class vpu maxkvar minkvar pvfactor forceon kva mva xd xdp xdpp h d
        usermodel userdata shaftmodel shaftdata dutystart debugtrace balanced xrdp usefuel fuelkwh
        %fuel %reserve refuel dynamiceq dynout spectrum {_ELEMENT}""",
    "pvsystem": f"""phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout
        effcurve p-tcurve %r %x model vminpu vmaxpu balanced limitcurrent yearly daily duty tyearly
        tdaily tduty class usermodel userdata debugtrace varfollowinverter dutystart wattpriority
        pfpriority %pminnovars %pminkvarmax kvarmax kvarmaxabs kvdc kp pitol safevoltage safemode
        dynamiceq dynout controlmode amplimit amplimitgain spectrum {_ELEMENT}""",
    "capacitor": f"""bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states {_RATED}
        {_ELEMENT}""",
    "reactor": f"""bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve
        lcurve lmh {_RATED} {_ELEMENT}""",
    "regcontrol": f"""transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg
        revband revr revx tapdelay debugtrace maxtapchange inversetime tapwinding vlimit ptphase
        revthreshold revdelay revneutral eventlog remoteptratio tapnum reset ldc_z rev_z cogen
        {_ELEMENT}""",
    "capcontrol": f"""element terminal capacitor type ptratio ctratio onsetting offsetting delay
        voltoverride vmax vmin delayoff deadtime ctphase ptphase vbus eventlog usermodel userdata
        pctminkvar reset controlsignal {_ELEMENT}""",
    "swtcontrol": f"switchedobj switchedterm action lock delay normal state reset {_ELEMENT}",
    "fuse": f"{_SWITCHING} fusecurve ratedcurrent delay action normal state {_ELEMENT}",
    "recloser": f"""{_SWITCHING} numfast phasefast phasedelayed groundfast grounddelayed phasetrip
        groundtrip phaseinst groundinst reset shots recloseintervals delay action tdphfast tdgrfast
        tdphdelayed tdgrdelayed normal state {_ELEMENT}""",
    "relay": f"""{_SWITCHING} type phasecurve groundcurve phasetrip groundtrip tdphase tdground
        phaseinst groundinst reset shots recloseintervals delay overvoltcurve undervoltcurve kvbase
        47%pickup 46baseamps 46%pickup 46isqt variable overtrip undertrip breakertime action z1mag
        z1ang z0mag z0ang mphase mground eventlog debugtrace distreverse normal state
        doc_tiltanglelow doc_tiltanglehigh doc_tripsettinglow doc_tripsettinghigh doc_tripsettingmag
        doc_delayinner doc_phasecurveinner doc_phasetripinner doc_tdphaseinner doc_p1blocking
        {_ELEMENT}""",
    "tcc_curve": "npts c_array t_array like",
    "loadshape": """npts interval mult hour mean stddev csvfile sngfile dblfile action qmult
        useactual pmax qmax sinterval minterval pbase qbase pmult pqcsvfile memorymapping
        interpolation like""",
    "xycurve": """npts points yarray xarray csvfile sngfile dblfile x y xshift yshift xscale yscale
        like""",
    "linegeometry": """nconds nphases cond wire x h units normamps emergamps reduce spacing wires
        cncable tscable cncables tscables seasons ratings linetype like""",
    "linespacing": "nconds nphases x h units like",
    "wiredata": _WIRE,
    "cndata": f"k diastrand gmrstrand rstrand {_CABLE}",
    "tsdata": f"diashield tapelayer tapelap {_CABLE}",
}
PROPERTIES = {name: _words(text) for name, text in _PROPERTIES.items()}
"""The classes that reach OpenDSS."""
LIBRARIES = _words("usermodel shaftmodel")
"""Properties that load native code."""
IDLE_PROPERTIES = _words("""
    userdata shaftdata debugtrace eventlog memorymapping dynamiceq dynout spectrum growth tyearly
    tdaily tduty wdgcurrents
""")
"""Those that write files or have no part in one power flow."""
FILE_PROPERTIES = _words("csvfile pqcsvfile sngfile dblfile")

IDLE_CLASSES = _words("""
    monitor energymeter sensor spectrum tshape priceshape growthshape dynamicexp
""")
"""Those with no part in one power flow."""
UNMODELLED_CLASSES = _words("""
    isource vccs fault gendispatcher storage storagecontroller upfc upfccontrol espvlcontrol
    indmach012 gicsource autotrans invcontrol expcontrol gicline gictransformer vsconverter windgen
    generic5 fmonitor
""")


@cache
def completed(word: str, known: Sequence[str]) -> str | None:
    """The known word that this one is, or else the first that it abbreviates."""
    if word in known:
        return word
    return next((full for full in known if word and full.startswith(word)), None)
