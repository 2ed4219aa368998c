<?xml version="1.0" encoding="UTF-8"?>
<!-- An HSS user profile with the initial filter criteria for mcalert. docs/ims-core.md explains them. -->
<IMSSubscription>
  <PrivateID>alice@ims.example.org</PrivateID>
  <ServiceProfile>
    <PublicIdentity>
      <Identity>sip:alice@ims.example.org</Identity>
    </PublicIdentity>

    <!-- Every registration, refresh and de-registration. There is no ServiceInfo, which can displace the token. -->
    <InitialFilterCriteria>
      <Priority>10</Priority>
      <TriggerPoint>
        <ConditionTypeCNF>1</ConditionTypeCNF>
        <SPT><Group>0</Group><Method>REGISTER</Method></SPT>
      </TriggerPoint>
      <ApplicationServer>
        <ServerName>sip:mcalert.mc.example.org;transport=tcp</ServerName>
        <!-- Continue: a refused token or a dead server must not end the IMS registration. -->
        <DefaultHandling>0</DefaultHandling>
        <Extension>
          <IncludeRegisterRequest/>
          <IncludeRegisterResponse/>
        </Extension>
      </ApplicationServer>
    </InitialFilterCriteria>

    <!-- (MESSAGE or PUBLISH or SUBSCRIBE) and to a participating PSI and originating. -->
    <InitialFilterCriteria>
      <Priority>20</Priority>
      <TriggerPoint>
        <ConditionTypeCNF>1</ConditionTypeCNF>
        <SPT><Group>0</Group><Method>MESSAGE</Method></SPT>
        <SPT><Group>0</Group><Method>PUBLISH</Method></SPT>
        <SPT><Group>0</Group><Method>SUBSCRIBE</Method></SPT>
        <SPT><Group>1</Group><RequestURI>mc(ptt|video|data)-pf@mc\.example\.org</RequestURI></SPT>
        <SPT><Group>2</Group><SessionCase>0</SessionCase></SPT>
      </TriggerPoint>
      <ApplicationServer>
        <ServerName>sip:mcalert.mc.example.org;transport=tcp</ServerName>
        <!-- Terminate: the client must learn that its alert went nowhere. -->
        <DefaultHandling>1</DefaultHandling>
      </ApplicationServer>
    </InitialFilterCriteria>
  </ServiceProfile>
</IMSSubscription>
